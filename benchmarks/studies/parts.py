"""The command line of a study that has several parts, each of which gives a table from a range of seeds."""

import argparse
import warnings
from collections.abc import Callable

import pandas as pd


def print_parts(parts: dict[str, Callable[[range], pd.DataFrame]], description: str | None, digits: int) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=20)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.repeats)
    warnings.simplefilter("ignore")
    for part in given.parts:
        print(parts[part](seeds).round(digits).to_string(), flush=True)
