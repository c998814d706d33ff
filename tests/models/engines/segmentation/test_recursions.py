import numpy as np
import pytest
from scipy import special

import shiftzoo as sz
from shiftzoo.models.engines.segmentation import recursions
from shiftzoo.models.engines.segmentation.segments import scratch_for


@pytest.mark.parametrize("family", [sz.MeanShift, sz.SegmentedTrend])
def test_pruning_loses_no_more_than_it_states(family):
    y = np.repeat([0, 9, 1, 12, 11, 0], 70) + np.random.default_rng(0).normal(size=420)
    likelihood = family(y).likelihood().unthinned()
    theta = np.array([1.0 if family is sz.MeanShift else 0.1, 0.01])
    pruned, segments, totals = likelihood.forward(theta), likelihood.segments, [0.0]
    scratch = scratch_for(segments, theta[0], True)[0]
    for stop in range(1, 421):
        terms = np.empty(stop)
        family.family.log_marginals(terms, segments.sums, segments.constants, theta[0], scratch, 0, stop)
        totals.append(special.logsumexp(terms + totals + (np.arange(stop) > 0) * special.logit(0.01)))
    assert pruned.first[420] > 200
    assert abs(totals[-1] + 419 * np.log(0.99) - pruned.log_evidence) <= recursions.PRUNING_ERROR
