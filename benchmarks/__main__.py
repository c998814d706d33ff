"""``python -m benchmarks [SUITE ...]`` prints the tables of docs/benchmarks.md."""

import sys
from collections.abc import Iterable
from itertools import chain

from benchmarks import races, reading, scaling, waiting

SUITES = [*races.RACES, "scaling", "reading", "waiting"]


def print_table(columns: list[str], rows: Iterable[list[str]]) -> None:
    for row in chain([columns, ["---"] * len(columns)], rows):
        print(f"| {' | '.join(row)} |", flush=True)
    print()


if __name__ == "__main__":
    chosen = sys.argv[1:] or SUITES
    if unknown := set(chosen) - set(SUITES):
        sys.exit(f"There is no suite named {unknown.pop()}; choose among {', '.join(SUITES)}.")
    if raced := [name for name in chosen if name in races.RACES]:
        print_table(races.COLUMNS, chain.from_iterable(map(races.rows, raced)))
    for name, suite in (("scaling", scaling), ("reading", reading), ("waiting", waiting)):
        if name in chosen:
            print_table(suite.COLUMNS, suite.rows())
