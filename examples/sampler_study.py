"""Models by backends: what each sampler costs, and how far off it is.

    python examples/sampler_study.py [FILE [COLUMN]]

Without a file it takes the coal-mining disasters, the Nile's flow and the S&P 500's returns. It writes
sampler_study.csv and sampler_study.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from arch.data import sp500
from statsmodels.datasets import nile

import shiftzoo as sz
from shiftzoo.datasets import coal_disasters

if sys.argv[1:]:
    y = sz.read_series(*sys.argv[1:3])
    models = [sz.LocalLevel(y), sz.MeanShift(y)]
else:
    flow, returns = nile.load().data["volume"], 100 * np.log(sp500.load()["Adj Close"]).diff().iloc[-150:]
    models = [sz.PoissonSwitchpoint(coal_disasters()), sz.MeanShift(flow), sz.LocalLevel(flow)]
    models += [sz.StochasticVolatility(returns), sz.Garch(returns)]

backends = ["exact", "importance", "gibbs", "particle-gibbs", "nuts", "pmmh", "particle", "dual", "laplace", "advi"]
tables = {
    type(model).__name__: sz.compare_backends(model, [b for b in backends if b in sz.backends_for(model)], seed=1)
    for model in models
}
study = pd.concat(tables, names=["model"])
study.to_csv("sampler_study.csv")
cells = study.apply(
    lambda row: f"{float(f'{row.ess_per_second:.2g}'):,.0f} | {row.bias:.2f}" + "*" * (not row.ok), axis=1
)
cells = cells.unstack("model").reindex(backends)[list(tables)].fillna("")
print("Effective draws a second | bias in posterior sds. * is not trusted.", cells.to_string(), sep="\n")

figure, axes = plt.subplots(1, 2, figsize=(10, 4.6), sharey=True, layout="constrained")
for number, (name, table) in enumerate(tables.items()):
    rows = np.array([backends.index(backend) for backend in table.index]) + 0.13 * (number - (len(tables) - 1) / 2)
    for axis, column in zip(axes, ("ess_per_second", "bias"), strict=True):
        faces = np.where(table["ok"], f"C{number}", "white")
        axis.scatter(table[column], rows, edgecolors=f"C{number}", c=faces, label=name, zorder=3)
axes[0].set(xscale="log", xlabel="effective draws a second", yticks=range(len(backends)), yticklabels=backends)
axes[0].invert_yaxis()
axes[1].set_xscale("symlog", linthresh=0.2)
axes[1].set_xlim(-0.03, 1.5 * max(study["bias"].max(), 1))
axes[1].set(xlabel="bias, in posterior sds (hollow: not trusted)", xticks=[0, 0.2, 1, 5], xticklabels=[0, 0.2, 1, 5])
for axis in axes:
    axis.grid(axis="y", color="0.9")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
figure.savefig("sampler_study.png", dpi=110)
