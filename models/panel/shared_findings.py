"""What a fit of shared changes says: when they came, which series moved, and by how much."""

from collections.abc import Hashable
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from shiftzoo.models.core.changes import Change, ListsChanges, MinSize, relative_size, trivial_cuts, variance_about_line
from shiftzoo.models.core.findings import Panel
from shiftzoo.models.core.series import labels_at, show
from shiftzoo.models.core.wording import number
from shiftzoo.models.engines.numerics import Array
from shiftzoo.models.panel.clusters import LIKELY, Cluster, clusters_of
from shiftzoo.models.panel.dates import SHARES
from shiftzoo.models.panel.findings import PanelFindings

# A headline tells of so many changes, and names so many series in each.
_MOST_TOLD = 2
_MOST_NAMED = 3
_MOST_LINES = 6


class _Move(NamedTuple):
    """One series' part in a change."""

    series: int
    is_shared: bool
    change: Change


class SharedFindings(PanelFindings, ListsChanges):
    public: ClassVar[tuple[str, ...]] = (*PanelFindings.public, "changes", "changepoints", "change_probability")

    def changes(self, level: float = 0.9, min_size: MinSize = None) -> pd.DataFrame:
        """Each series' part in each change.

        Parameters
        ----------
        level : float, default 0.9
            The probability that an interval holds.
        min_size : float, str or "auto", optional
            A smaller change is marked as minor: in the series' own units, or such as "5%". By default the model's.

        Returns
        -------
        DataFrame
            By changepoint, a row for each ``series`` that more likely than not rose, or fell, with the columns of any
            other fit's changes. ``shared`` says whether another moved with it.

        Examples
        --------
        >>> import numpy as np
        >>> import shiftzoo as sz
        >>> table = np.random.default_rng(0).normal(size=(60, 4)) + np.outer(np.arange(60) >= 30, [0, 5, 0, 0])
        >>> sz.fit(sz.SharedShift(table), draws=300, seed=1).changes()[["series", "shared"]].to_numpy().tolist()
        [['1', False]]
        """
        table = super().changes(level, min_size)
        table.insert(0, "series", self.model.y.columns[[move.series for move in self._moves]])
        table.insert(1, "shared", np.array([move.is_shared for move in self._moves], bool))
        return table

    @property
    def changepoints(self) -> list[Hashable]:
        """The last point before each change that is not minor in all its series."""
        return labels_at(self.model.y.index, sorted(self._by_date()))

    @property
    def change_probability(self) -> pd.DataFrame:
        """That each series jumps just after each point."""
        chances = np.mean([state["moved"] > 0 for state in self.states], axis=0)
        return pd.DataFrame(np.roll(chances, -1, axis=0), self.model.y.index, self.model.y.columns)

    def found_changes(self) -> tuple[list[Change], pd.Index]:
        return [move.change for move in self._moves], self.model.y.index

    def minor_changes(self, min_size: MinSize) -> list[bool]:
        return super().minor_changes(self.model.arguments["min_size"] if min_size is None else min_size)

    def results(self) -> dict[str, object]:
        return {"changepoints": self.changepoints, "changes": self.changes().reset_index()}

    def headline(self) -> str:
        by_date = self._by_date()
        width = self.model.y.shape[1]
        if not by_date:
            minor = " that matters" if self._moves else ""
            return f"There is no abrupt change{minor} in the {width} series, together or alone."
        ranked = sorted(by_date.values(), key=lambda moves: -sum(map(self._weight, moves)))
        sentences = [self._sentence(moves) for moves in ranked[:_MOST_TOLD]]
        if others := ranked[_MOST_TOLD:]:
            shared = sum(len(moves) > 1 for moves in others)
            counts = [f"{shared} shared"] if shared else []
            if len(others) > shared:
                counts.append(f"{len(others) - shared} in one series alone")
            sentences.append(f"Smaller changes: {', and '.join(counts)}.")
        return " ".join(sentences)

    def panels(self) -> list[Panel]:
        y = self.model.y
        noise = self.model.scales.noise
        signal = pd.DataFrame(self.signals.mean(axis=0), y.index, y.columns)
        scaled = (signal - signal.median()) / np.hypot(signal.std(), noise)
        title = "Each series' level less its median, in its own sds. Dotted lines mark the changes"
        panels = [Panel(title, grid=scaled, marks=self.changepoints)]
        if y.shape[1] <= _MOST_LINES:
            panels.append(Panel("The series, standardised", lines=(y - y.mean()) / y.std(), marks=self.changepoints))
        return [*panels, Panel("The expected number of series that jump", spikes=self.change_probability.sum(axis=1))]

    def _sentence(self, moves: list[_Move]) -> str:
        y = self.model.y
        parts = []
        plain = [move for move in moves if not move.change.is_trivial] or moves
        for move in sorted(plain, key=self._weight, reverse=True)[:_MOST_NAMED]:
            size = move.change.size
            share = relative_size(move.change)
            percentage = ""
            if abs(share) < 10 and np.median(move.change.before) > 0:
                decimals = 1 if abs(share) < 0.1 else 0
                percentage = f" ({abs(share):.{decimals}%})"
            verb = "rose" if size > 0 else "fell"
            name = y.columns[move.series]
            subject = f"column {name}" if name.isdigit() else name
            parts.append(f"{subject} {verb} by {number(abs(size), size / 10)}{percentage}")
        date = show(y.index[moves[0].change.position])
        if len(moves) == 1:
            return f"After {date}, {parts[0]}, alone among the {y.shape[1]} series."
        rest = f", and {len(moves) - len(parts)} more moved by less" if len(moves) > len(parts) else ""
        everyone = "Both" if y.shape[1] == 2 else f"All {y.shape[1]}"
        who = f"{len(moves)} of the {y.shape[1]}" if len(moves) < y.shape[1] else everyone
        return f"{who} series changed together after {date}: {', '.join(parts)}{rest}."

    def _weight(self, move: _Move) -> float:
        return abs(move.change.size) / self.model.scales.span[move.series]

    def _by_date(self) -> dict[int, list[_Move]]:
        """The changes that are not minor throughout."""
        dates: dict[int, list[_Move]] = {}
        for move in self._moves:
            dates.setdefault(move.change.position, []).append(move)
        minor = self.minor_changes(None)
        kept = {move.change.position for move, is_minor in zip(self._moves, minor, strict=True) if not is_minor}
        return {position: moves for position, moves in dates.items() if position in kept}

    @cached_property
    def _moves(self) -> list[_Move]:
        """First the dates on which several series jump, and then what is left in each series."""
        moved = np.array([state["moved"] > 0 for state in self.states])
        # A jump where a series has no points on one side is only its prior.
        seen = self.model.scored.cumsum(axis=0)
        moved[:, 1:] &= (seen[:-1] > 0) & (seen[:-1] < seen[-1])
        sizes = np.zeros(moved.shape[1:])
        for state, signal, jumps in zip(self.states, self.signals, moved, strict=True):
            sizes[1:] += (np.diff(signal, axis=0) - state["drift"]) * jumps[1:] / self.model.scales.noise
        shared_rate = float(self.draws["change_rate"].mean())
        own_rate = float(self.draws["own_rate"].mean()) + shared_rate * SHARES.mean()
        moves = []
        for cluster in clusters_of(moved.sum(axis=2) > 1, sizes, shared_rate):
            by_series = [self._change(moved, i, cluster) for i in range(moved.shape[2])]
            found = {i: change for i, change in enumerate(by_series) if change}
            moves += [_Move(i, len(found) > 1, change) for i, change in found.items()]
            moved[:, cluster.window, list(found)] = False
        for i in np.flatnonzero(moved.any(axis=1).mean(axis=0) > LIKELY).tolist():
            changes = [self._change(moved, i, own) for own in clusters_of(moved[:, :, i], sizes[:, [i]], own_rate)]
            moves += [_Move(i, False, change) for change in changes if change]
        return self._marked(sorted(moves, key=lambda move: (move.change.position, move.series)))

    def _change(self, moved: Array, series: int, cluster: Cluster) -> Change | None:
        """None unless it is likely that the series rose, or likely that it fell. A jump of about zero is no change."""
        first = cluster.window.start
        stop = cluster.window.stop
        jumps = moved[:, first:stop, series]
        drifts = np.array([state["drift"][series] for state in self.states])
        steps = (np.diff(self.signals[:, first - 1 : stop, series]) - drifts[:, None]) * jumps
        sizes = steps.sum(axis=1)
        probability = float(max(np.mean(sizes > 0), np.mean(sizes < 0)))
        if probability <= LIKELY:
            return None
        rows = np.flatnonzero(sizes)
        before = self.signals[rows, first - 1 + jumps[rows].argmax(axis=1), series]
        after = before + sizes[rows]
        positions = first - 1 + np.abs(steps[rows]).argmax(axis=1)
        effect = float(np.median(sizes[rows]))
        base = float(np.median(before))
        return Change(cluster.date - 1, "step", "level", probability, positions, before, after, effect, base)

    def _marked(self, moves: list[_Move]) -> list[_Move]:
        """With those that are trivial beside their series' whole movement marked so."""
        for series in {move.series for move in moves}:
            own = [place for place, move in enumerate(moves) if move.series == series]
            positions = [moves[place].change.position for place in own]
            path = np.zeros(len(self.model.y))
            np.add.at(path, np.array(positions) + 1, [moves[place].change.size for place in own])
            variance = variance_about_line(self.model.y.iloc[:, series].dropna().to_numpy())
            for place, is_trivial in zip(own, trivial_cuts(path.cumsum(), positions, variance), strict=True):
                moves[place] = moves[place]._replace(change=moves[place].change._replace(is_trivial=is_trivial))
        return moves
