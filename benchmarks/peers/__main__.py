"""`python -m benchmarks.peers MODULE FUNCTION FILE` calls a peer once, on the pickled arguments.

It prints when it had its result, and the seconds that it took to load them.
"""

import importlib
import pickle
import sys
import time
from pathlib import Path

module, function, path = sys.argv[1:]
run = getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)
imported = time.time()
arguments = pickle.loads(Path(path).read_bytes())
loaded = time.time()
run(*arguments)
print(time.time(), loaded - imported)
