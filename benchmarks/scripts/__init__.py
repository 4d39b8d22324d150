"""What a user would write, run as whole processes by `benchmarks.first_answer`.

Each function imports what it needs, prints its report, and returns numbers to compare.
"""
