"""The improper priors under which a structural model's posterior would be improper too."""

import numpy as np

from shiftzoo.models.core.priors import Prior
from shiftzoo.models.core.priors.improper import improper_names, refuse_improper
from shiftzoo.models.structural.design import Design

_IMPROPER_TOO = "so the posterior would be improper too"


def refuse_improper_posterior(design: Design, priors: dict[str, Prior]) -> None:
    saturating = [*design.noise.saturating, *(name for own in design.components for name in own.saturating)]
    refuse_improper(
        {name: priors[name] for name in saturating if name in priors},
        f"every very large value fits alike, {_IMPROPER_TOO}",
    )
    if not design.noise.out_of:
        return
    if design.has_outliers:
        refuse_improper(priors, f"any value fits if every count is taken for wild, {_IMPROPER_TOO}")
    # A zero, or a success in every trial, fits a signal however far out. Each other count divides the likelihood by
    # the sds' size, unless a first state or a coefficient accounts for it.
    y = design.y.to_numpy()
    most = design.data.per if design.noise.out_of == "trials" else np.inf
    bounding = np.sum((y > 0) & (y < most))
    sds = {name: priors[name] for name in improper_names(priors) if name in design.parameters}
    if bounding <= design.assembly.unknown_count + sum(prior.size for prior in sds.values()):
        refuse_improper(sds, f"too few of the counts rule out very large values, {_IMPROPER_TOO}")
