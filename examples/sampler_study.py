"""From a new sampler to a table and a figure: Barker's proposal, with and without its Metropolis correction.

    python examples/sampler_study.py [FILE [COLUMN]]

Without a file it takes the Nile's flow. It writes sampler_study.csv, sampler_study.tex and sampler_study.png.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.datasets import nile

import shiftzoo as sz
from shiftzoo.datasets import coal_disasters


def barker(
    target: Any, draws: int, rng: np.random.Generator, step: float = 1.5, corrected: bool = True, tune: int = 100
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """One chain on any posterior with a gradient. It returns its points and its own statistics."""
    point = target.start
    height, slope = target.value_and_gradient(point)
    points = []
    accepted = []
    for _ in range(tune + draws):
        # Each coordinate's move is turned uphill more often than not.
        move = step * rng.standard_normal(target.size)
        move *= np.where(rng.logistic(size=target.size) < move * slope, 1, -1)
        new_height, new_slope = target.value_and_gradient(point + move)
        correction = np.sum(np.logaddexp(0, -move * slope) - np.logaddexp(0, move * new_slope))
        is_accepted = new_height - height + correction > -rng.standard_exponential()
        if is_accepted or (not corrected and np.isfinite(new_height)):
            point = point + move
            height = new_height
            slope = new_slope
        points.append(point)
        accepted.append(is_accepted)
    return np.array(points[tune:]), {"accepted": np.array(accepted[tune:])}


sz.register_backend("barker", barker)

y = sz.read_series(*sys.argv[1:3]) if sys.argv[1:] else nile.load().data["volume"]
models = {"local level": sz.LocalLevel(y), "switchpoint": sz.PoissonSwitchpoint(coal_disasters())}
backends = {
    "Gibbs": "gibbs",
    "NUTS": "nuts",
    "Laplace": "laplace",
    "Barker": ("barker", {"draws": 3000}),
    "uncorrected": ("barker", {"step": 1.0, "corrected": False, "draws": 3000}),
}
runs = sz.study(models, backends, seeds=5, checkpoint="sampler_study.jsonl")
runs.to_csv("sampler_study.csv", index=False)

# The table and the figure need nothing but that file.
runs = pd.read_csv("sampler_study.csv")
table = sz.summarise_study(runs)
print(table)
table[["ess_per_cpu_second", "ess_per_cpu_second_se", "bias", "bias_se"]].to_latex(
    "sampler_study.tex", float_format="%.2f"
)
sz.plot_study(runs).savefig("sampler_study.png", dpi=130)
