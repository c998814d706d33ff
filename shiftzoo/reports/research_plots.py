"""Plots for judging samplers. Each function returns a matplotlib figure."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from scipy import special

from shiftzoo.inference.comparison.summaries import summarise_study
from shiftzoo.inference.diagnostics.geweke import Chains, as_draws, geweke, named_chains
from shiftzoo.inference.diagnostics.table import scalars, variables_of
from shiftzoo.models.core import stacks
from shiftzoo.models.core.errors import InputError, one_of
from shiftzoo.reports.plots import axes_grid, legend_below, literal, with_fonts

if TYPE_CHECKING:
    pass

_MOST_AXES = 12
_MOST_MOMENTS = 15
# In posterior sds: the bias axis is linear up to the first, and ends at the second.
_LINEAR_BIAS = 0.2
_LARGEST_BIAS = 1e3
_COST_LABELS = {
    "ess_per_second": "seconds",
    "ess_per_cpu_second": "CPU seconds",
    "ess_per_thousand": "thousands of evaluations",
}


def plot_geweke(chain: Chains, first: float = 0.1, last: float = 0.5) -> Figure:
    """Geweke's z as more and more of each chain's start is discarded, up to half.

    Parameters
    ----------
    chain : array_like, Fit or ArviZ container
        One chain, an array (chain, draw, ...), or a whole posterior.
    first : float, default 0.1
        The share of the draws in the first window.
    last : float, default 0.5
        The share of the draws in the last window.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each scalar. Paths over time are shown at their ends and middle.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> figure = sz.plot_geweke(np.random.default_rng(1).normal(size=(4, 500)))
    """
    posterior = stacks.group(getattr(chain, "idata", chain), "posterior")
    if posterior is not None:
        series = {entry.label: entry.values for entry in scalars(variables_of(posterior), path_points=3)}
    else:
        series = named_chains(chain) or {"draws": np.atleast_2d(as_draws(chain))}
    shown = dict(list(series.items())[:_MOST_AXES])
    figure, axes = axes_grid(len(shown))
    for axis, (label, values) in zip(axes, shown.items(), strict=True):
        starts = np.unique(np.linspace(0, values.shape[1] // 2, 20).astype(int))
        scores = np.array([geweke(values[:, start:], first, last) for start in starts])
        axis.axhspan(-1.96, 1.96, color="0.92")
        axis.plot(starts, scores, marker=".", linewidth=0.8, label=[f"chain {i}" for i in range(len(values))])
        axis.set(title=literal(label), xlabel="draws discarded", ylabel="z")
    rest = f" The first {len(shown)} of {len(series)} variables." if len(series) > len(shown) else ""
    figure.suptitle(f"Geweke's z: about 95% should lie in the grey band.{rest}", fontsize=10)
    legend_below(figure, axes[0])
    return with_fonts(figure)


def plot_backends(table: pd.DataFrame, kind: str = "posterior") -> Figure:
    """Draw a `compare_backends` table.

    Parameters
    ----------
    table : DataFrame
        From `compare_backends`. For the costs it may have been read back from a file.
    kind : {"posterior", "cost"}, default "posterior"
        Each backend's posterior over the reference, dashed if it is not trusted. Or its bias against its cost.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each scalar, or one for the costs.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> table = sz.compare_backends(sz.PoissonSwitchpoint(coal_disasters()), ["exact", "gibbs"], seed=1)
    >>> figure = sz.plot_backends(table)
    """
    if one_of("kind", kind, ("posterior", "cost")) == "cost":
        if not {"bias", "detectable", "ess_per_second", "ok"} <= set(getattr(table, "columns", ())):
            raise InputError("plot_backends needs a table from compare_backends")
        return _plot_costs({"": table.set_index("backend") if "backend" in table else table}, "ess_per_second")
    histograms = getattr(table, "attrs", {}).get("histograms")
    if not histograms:
        raise InputError(
            "plot_backends needs a table from compare_backends in which some backend ran. One that was read from a"
            ' file holds no draws, and serves only kind="cost"'
        )
    figure, axes = axes_grid(len(histograms))
    for axis, (label, (edges, densities)) in zip(axes, histograms.items(), strict=True):
        if "" in densities:
            axis.stairs(densities[""], edges, fill=True, color="0.85", label=f"{table.attrs['reference']} (reference)")
        for colour, (name, trusted) in enumerate(table["ok"].items()):
            if name in densities and name != table.attrs["reference"]:
                text = name if trusted else f"{name} (not trusted)"
                axis.stairs(densities[name], edges, color=f"C{colour}", linestyle="-" if trusted else "--", label=text)
        axis.set(title=literal(label), yticks=[])
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=edges[1] - edges[0] == 1))
    legend_below(figure, axes[0])
    return with_fonts(figure)


def plot_study(runs: pd.DataFrame, cost: str = "cpu_seconds") -> Figure:
    """Bias against cost, with a standard error over the seeds on each.

    Parameters
    ----------
    runs : DataFrame
        From `study`, or read back from its CSV file.
    cost : {"cpu_seconds", "seconds", "evaluations"}, default "cpu_seconds"
        What to count for 1,000 effective draws. Only some backends count evaluations.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each model.

    Examples
    --------
    >>> import shiftzoo as sz
    >>> from shiftzoo.datasets import coal_disasters
    >>> runs = sz.study({"coal": sz.PoissonSwitchpoint(coal_disasters())}, ["gibbs"], seeds=2, workers=1)
    >>> figure = sz.plot_study(runs)
    """
    rates = dict(zip(("seconds", "cpu_seconds", "evaluations"), _COST_LABELS, strict=True))
    by_model = pd.DataFrame(summarise_study(runs)).groupby(level="model", sort=False)
    tables = {str(name): table.droplevel("model") for name, table in by_model}
    return _plot_costs(tables, rates[one_of("cost", cost, tuple(rates))])


def _plot_costs(tables: dict[str, pd.DataFrame], rate: str) -> Figure:
    """A panel for each table, whose column ``rate`` has the effective draws for each unit of cost."""
    tables = {title: table.dropna(subset=["bias", rate]) for title, table in tables.items()}
    everything = pd.concat(tables.values())
    if everything.empty:
        raise InputError("no backend has both a cost and a grade against a reference, so there is no bias to plot")
    figure, axes = axes_grid(len(tables))
    figure.set_size_inches(max(figure.get_figwidth(), 8), figure.get_figheight() + 1.2)
    colours = {name: f"C{number}" for number, name in enumerate(everything.index.unique())}
    top = float(np.clip(1.5 * everything[["bias", "detectable"]].max().max(), _LINEAR_BIAS, _LARGEST_BIAS))
    ticks = [tick for tick in (0, 0.1, 0.2, 0.5, 1, 2, 5, 10, 100) if tick <= top]
    for axis, (title, table) in zip(axes, tables.items(), strict=True):
        for name, row in table.iterrows():
            _draw_cost(axis, row, rate, colours[name])
        axis.set_yscale("symlog", linthresh=_LINEAR_BIAS)
        axis.set_yticks(ticks, list(map(str, ticks)))
        axis.set(xscale="log", xlabel=f"{_COST_LABELS[rate]} for 1,000 effective draws", ylim=(0, top))
        axis.xaxis.set_minor_formatter(NullFormatter())
        axis.set_xlim(axis.get_xlim()[0] / 3, axis.get_xlim()[1] * 3)
        axis.set_title(literal(title), loc="left", fontsize=10)
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("bias, in posterior sds")
    for name, colour in colours.items():
        axes[0].plot([], [], "o", color=colour, label=literal(name))
    figure.suptitle("Bias against cost. A bias within a pale bar could go unseen. A cross is not trusted.", fontsize=10)
    legend_below(figure, axes[0])
    return with_fonts(figure)


def _draw_cost(axis: Axes, row: pd.Series, rate: str, colour: str) -> None:
    """With a standard error where the table has one, and otherwise with any sd over repeats."""
    cost = 1000 / row[rate]
    bias = min(row["bias"], _LARGEST_BIAS)
    of_rate, of_bias = (np.nan_to_num(row.get(f"{x}_se", row.get(f"{x}_sd", 0.0))) for x in (rate, "bias"))
    axis.vlines(cost, 0, np.nan_to_num(row["detectable"]), color=colour, alpha=0.25, linewidth=5)
    axis.errorbar(cost, bias, of_bias, cost * min(of_rate / row[rate], 0.9), color=colour, capsize=2, linewidth=1)
    axis.plot(cost, bias, "o" if row["ok"] else "X", color=colour, markersize=7, clip_on=False)


def plot_moments(table: pd.DataFrame, false_alarm: float) -> Figure:
    """``table`` is that of `geweke_joint`, worst first."""
    shown = table.head(_MOST_MOMENTS)[::-1]
    limit = -special.ndtri(false_alarm / 2 / len(table))
    figure, [axis] = axes_grid(1)
    figure.set_size_inches(9, 1.4 + 0.25 * len(shown))
    axis.axvspan(-limit, limit, color="0.92")
    colours = np.where(shown["p_value"] < false_alarm, "C3", "C0")
    axis.scatter(shown["z"], [literal(label) for label in shown.index], color=colours)
    axis.set_xlabel("z: the sweeps' mean less the prior's")
    axis.tick_params(axis="y", labelsize=8)
    figure.suptitle(f"The {len(shown)} worst of {len(table)} moments. A right sweep stays in the band.", fontsize=10)
    return with_fonts(figure)


def plot_error_curves(table: pd.DataFrame) -> Figure:
    """``table`` is that of `robustness`."""
    figure, [axis] = axes_grid(1)
    figure.set_size_inches(8, 4.4)
    models, backends = (list(table.index.unique(level)) for level in ("model", "backend"))
    for (model, backend), curve in table.groupby(level=["model", "backend"], sort=False):
        axis.errorbar(
            100 * curve.index.get_level_values("share"),
            100 * curve["error"],
            100 * curve["se"].fillna(0),
            color=f"C{models.index(model)}",
            linestyle=("-", "--", ":", "-.")[backends.index(backend) % 4],
            marker=".",
            capsize=2,
            label=literal(f"{model}, {backend}" if len(backends) > 1 else model),
        )
    axis.set(
        xlabel="outliers, as a percentage of the returns", ylabel="error in the volatility, per cent", ylim=(0, None)
    )
    axis.spines[["top", "right"]].set_visible(False)
    legend_below(figure, axis)
    return with_fonts(figure)


def plot_ranks(ranks: pd.DataFrame, false_alarm: float) -> Figure:
    from scipy.stats import kstwo

    if ranks.empty:
        raise InputError("no simulation could be fitted, so there are no ranks to plot")
    figure, axes = axes_grid(ranks.shape[1])
    for axis, (label, column) in zip(axes, ranks.items(), strict=True):
        values = np.sort(column.dropna())
        critical = kstwo.isf(false_alarm / ranks.shape[1], len(values))
        axis.axhspan(-critical, critical, color="0.92")
        axis.plot([0, *values, 1], [0, *((np.arange(len(values)) + 0.5) / len(values) - values), 0])
        axis.set(title=literal(label), xlabel="rank of the truth", ylabel="ECDF less uniform")
    return with_fonts(figure)
