"""Plots of series and findings, and what all plots share. Each function returns a matplotlib figure."""

from functools import cache
from importlib.metadata import distribution
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.text import Text

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.findings import Panel

_NOTE_LINES = 3
_MOST_ROW_NAMES = 20
# For columns in rising order, from cool to warm. They stay apart for readers who confuse red and green.
_SHADES = ["#4575b4", "#fee090", "#d73027"]


class _ShownOnce(Figure):
    def _repr_html_(self) -> None:
        """A notebook shows a cell's value, and then every open figure."""
        if "inline" in plt.get_backend():
            plt.close(self)


def _subplots(
    rows: int, columns: int, size: tuple[float, float], sharex: bool = False, heights: list[float] | None = None
) -> tuple[Figure, np.ndarray]:
    return plt.subplots(
        rows,
        columns,
        sharex=sharex,
        squeeze=False,
        height_ratios=heights,
        figsize=size,
        layout="constrained",
        FigureClass=_ShownOnce,
    )


def draw_panels(panels: list[Panel]) -> Figure:
    """Panels one above the other."""
    timed = not any(panel.across for panel in panels)
    heights = [3.0] + [1.6] * (len(panels) - 1) if timed else [2.5] * len(panels)
    figure, axes = _subplots(len(panels), 1, (9, sum(heights) + 0.4), sharex=timed, heights=heights)
    for axis, panel in zip(axes[:, 0], panels, strict=True):
        _draw_panel(axis, panel)
    return with_fonts(figure)


def plot_comparison(table: pd.DataFrame) -> Figure:
    """Each model's running log score less the best one's, from a `compare_models` table.

    Parameters
    ----------
    table : DataFrame
        From `compare_models`.

    Returns
    -------
    matplotlib.figure.Figure
        A line for each model.

    Examples
    --------
    >>> import numpy as np
    >>> import shiftzoo as sz
    >>> y = np.random.default_rng(0).normal(size=60).cumsum()
    >>> table = sz.compare_models({"level": sz.LocalLevel(y), "steps": sz.MeanShift(y)}, draws=200, seed=1)
    >>> figure = sz.plot_comparison(table)
    """
    scores = getattr(table, "attrs", {}).get("scores")
    if not scores:
        raise InputError("plot_comparison needs a table from compare_models in which some model was scored")
    running = pd.DataFrame(dict(scores)).cumsum()
    gaps = running.sub(running.iloc[:, 0], axis=0)
    figure = draw_panels([Panel("Running log score less the best's", lines=gaps)])
    # One hopeless model would flatten all the others.
    depths = np.sort(gaps.min().to_numpy())
    if len(depths) > 2 and depths[0] < 5 * min(np.median(depths), -4):
        figure.axes[0].set_yscale("symlog", linthresh=10)
    return figure


def axes_grid(count: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = (max(3.4 * columns, 6), 2.5 * rows + 0.7)
    figure, axes = _subplots(rows, columns, size)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def literal(text: object) -> str:
    """Keeps matplotlib from reading a column's name as mathematics."""
    return str(text).replace("$", r"\$")


def with_fonts(figure: Figure) -> Figure:
    """matplotlib's own font has no Japanese, and would draw boxes."""
    for text in figure.findobj(Text):
        if max(text.get_text(), default="") >= "\u2e80":
            text.set_fontfamily([*text.get_fontfamily(), _japanese_font()])
    return figure


@cache
def _japanese_font() -> str:
    # Found by its file, since importing that package would change every one of the user's plots.
    path = str(distribution("matplotlib-fontja").locate_file("matplotlib_fontja/fonts/ipaexg.ttf"))
    font_manager.fontManager.addfont(path)
    return font_manager.FontProperties(fname=path).get_name()


def legend_below(figure: Figure, axis: Axes) -> None:
    # Few enough columns for a report's picture at the width of a phone.
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize=9, frameon=False)


def _positions(index: pd.Index) -> pd.Index:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def _write_notes(axis: Axes, panel: Panel) -> None:
    """In a strip above the data, on three lines by turns so that neighbours do not collide."""
    noted = [(mark, note) for mark, note in zip(_positions(pd.Index(panel.marks)), panel.notes, strict=False) if note]
    if not noted:
        return
    lines = min(len(noted), _NOTE_LINES)
    bottom, top = axis.get_ylim()
    axis.set_ylim(bottom, top + 0.09 * lines * (top - bottom))
    for number, (mark, note) in enumerate(noted):
        is_late = axis.convert_xunits(mark) > np.average(axis.get_xlim(), weights=[1, 4])
        axis.annotate(
            literal(note),
            (mark, 1),
            (-2 if is_late else 2, -2 - 11 * (number % lines)),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if is_late else "left",
            va="top",
            color="C3",
            fontsize=8,
        )


def _draw_grid(axis: Axes, grid: pd.DataFrame) -> None:
    limit = float(np.nanmax(np.abs(grid.to_numpy()))) or 1.0
    rows = np.arange(grid.shape[1])
    mesh = axis.pcolormesh(
        _positions(grid.index), rows, grid.T, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )
    named = rows[:: -(-len(rows) // _MOST_ROW_NAMES)]
    axis.set_yticks(named, [literal(name)[:20] for name in grid.columns[named]], fontsize=8)
    axis.invert_yaxis()
    axis.figure.colorbar(mesh, ax=axis, pad=0.01)


def _draw_shares(axis: Axes, shares: pd.DataFrame, alpha: float) -> None:
    """Stacked over the whole height of the axis, in steps that meet midway between the labels."""
    colours = LinearSegmentedColormap.from_list("shades", _SHADES)(np.linspace(0, 1, shares.shape[1]))
    edges = np.column_stack([np.zeros(len(shares)), shares.to_numpy(float).cumsum(axis=1)])
    style: dict[str, Any] = {"step": "mid", "alpha": alpha, "linewidth": 0, "transform": axis.get_xaxis_transform()}
    for i, name in enumerate(shares):
        x = _positions(shares.index)
        axis.fill_between(x, edges[:, i], edges[:, i + 1], color=colours[i], label=literal(name), **style)


def _draw_panel(axis: Axes, panel: Panel) -> None:
    if panel.shading is not None:
        _draw_shares(axis, panel.shading, 0.18)
    if panel.shares is not None:
        _draw_shares(axis, panel.shares, 0.6)
        axis.set_ylim(0, 1)
        axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, fontsize=8, frameon=False)
    if panel.grid is not None:
        _draw_grid(axis, panel.grid)
    if panel.others is not None and panel.others.size:
        axis.plot(_positions(panel.others.index), panel.others.to_numpy(), color="0.7", linewidth=0.6)
    if panel.points is not None:
        size = 4 if len(panel.points) < 400 else 2
        axis.plot(_positions(panel.points.index), panel.points.to_numpy(), ".", color="0.55", markersize=size)
    if panel.band is not None:
        x = _positions(panel.band.index)
        axis.fill_between(x, panel.band["lower"], panel.band["upper"], color="C0", alpha=0.3, linewidth=0, zorder=3)
        axis.plot(x, panel.band["mean"].to_numpy(), color="C0", linewidth=1.2, zorder=4)
    if panel.lines is not None:
        x = _positions(panel.lines.index)
        handles = [
            axis.plot(x, line.to_numpy(), color=f"C{i + 1}", linewidth=1)[0]
            for i, (_, line) in enumerate(panel.lines.items())
        ]
        if len(handles) > 1 or panel.band is not None:
            axis.legend(handles, [literal(name) for name in panel.lines], fontsize=8, ncols=2, framealpha=0.6)
    if panel.spikes is not None:
        visible = panel.spikes[panel.spikes.abs() > 1e-3 * panel.spikes.abs().max()]
        axis.vlines(_positions(visible.index), 0, visible.to_numpy(), color="C3")
        axis.set_ylim(bottom=0 if panel.band is None else None)
    for mark in _positions(pd.Index(panel.marks)):
        axis.axvline(mark, color="C3" if panel.grid is None else "k", linewidth=0.8, linestyle=":")
    _write_notes(axis, panel)
    if isinstance(axis.xaxis.get_major_locator(), AutoDateLocator):
        axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))
    axis.set_title(literal(panel.title), loc="left", fontsize=10, wrap=True)
    axis.set_xlabel(panel.across or "")
    axis.spines[["top", "right"]].set_visible(False)
