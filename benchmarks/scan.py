"""How a scan uses a second worker, and how its memory grows."""

from collections.abc import Iterator

from benchmarks.measure import Row, in_fresh_process, size_row, time_row

TABLE = """
import pandas as pd
table = pd.DataFrame(np.random.default_rng(0).normal(size=(500, {0})).cumsum(axis=0))
sz.fit(sz.LocalLevel(table[0]), draws=20)
"""


def rows() -> Iterator[Row]:
    work = "sz.scan(table, sz.LocalLevel, workers={0})"
    (one, memory), (two, _) = (in_fresh_process(TABLE.format(120), work.format(workers)) for workers in (1, 2))
    yield time_row("scan of 120 local levels, T = 500, two workers", two, "one worker", one)
    yield "the same, one worker", f"{memory:,.0f} MB", "", ""
    yield size_row("a tenth of the columns, one worker", TABLE.format(12), work.format(1))
