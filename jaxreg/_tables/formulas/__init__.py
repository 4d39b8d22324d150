"""A formula, as the columns and keywords of `analyze`. formulaic parses and evaluates it."""
