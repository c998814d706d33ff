"""``python -m benchmarks [NAME ...]`` prints the rows of docs/benchmarks.md."""

import sys
import warnings
from importlib import import_module

import shiftzoo as sz

SUITES = ["switchpoint", "volatility", "garch", "trend", "segments", "scan", "waiting"]

if __name__ == "__main__":
    warnings.simplefilter("ignore", sz.ReliabilityWarning)
    print("| task | shiftzoo | peer | ratio |\n|---|---|---|---|")
    for name in sys.argv[1:] or SUITES:
        for row in import_module(f"benchmarks.{name}").rows():
            print(f"| {' | '.join(row)} |", flush=True)
