"""The benchmarks' machinery. Nothing here is timed."""

import numpy as np
import pytest

from benchmarks import data, ours, peers
from benchmarks.measure import Contender, Run, check_agreement, run
from benchmarks.races import RACES


def answer(**estimates):
    return Run(1.0, 1.0, 1.0, estimates, None)


def test_a_peer_in_its_own_process_agrees_with_ours_on_the_same_problem_alone():
    y, settings = data.noisy_walk(0.05), {"sigmas": [1.0, 0.3], "start_sd": 10.0}
    theirs = run(Contender("peer", peers.statsmodels_likelihood, settings), y, cold=True)

    def mine(series):
        task = ours.level_likelihood(series, **settings)
        return answer(**task.read(task.work()).estimates)

    check_agreement(mine(y), theirs, 1e-8)
    with pytest.raises(ValueError, match="differ on log_likelihood"):
        check_agreement(mine(1.001 * y), theirs, 1e-8)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (answer(a=(1.0, 0.1)), answer(a=(2.0, 0.1))),
        (answer(a=(np.nan, 0.1)), answer(a=(2.0, 0.1))),
        (answer(a=(1.0, 0.0), b=(5.0, 0.0)), answer(a=(1.0, 0.0))),
        (answer(), answer()),
    ],
)
def test_answers_that_differ_or_are_missing_stop_the_benchmark(first, second):
    with pytest.raises(ValueError, match="differ"):
        check_agreement(first, second, 0.0)


@pytest.mark.parametrize("race", [race for suite in RACES.values() for race in suite], ids=lambda race: race.title)
def test_the_data_grow_tenfold(race):
    assert race.series(1).size == pytest.approx(10 * race.series(0.1).size, rel=0.01)
