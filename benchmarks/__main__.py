"""`make bench`, which rewrites the tables of docs/performance.md.

With arguments, run only the cases whose names contain one of them, and just print. That reaches
the further cases too, which the tables leave out.
"""

import sys

from benchmarks import device, first_answer, generalized, likelihoods, loops, mixed, speed

device.free_openblas()
for table in (first_answer, speed, generalized, mixed, likelihoods, loops):
    table.main(sys.argv[1:])
