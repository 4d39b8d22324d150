"""`python -m benchmarks.scripts MODULE FUNCTION ARGUMENT...` ends on a line of JSON."""

import importlib
import json
import sys

from benchmarks import device

module, function, *arguments = sys.argv[1:]
if device.simulated():
    device.prepare()
script = getattr(importlib.import_module(f"benchmarks.scripts.{module}"), function)
print(json.dumps([float(value) for value in script(*arguments)]))
