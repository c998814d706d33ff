"""The changes from one regime to another: when each came, and how sure it is."""

import numpy as np

from shiftzoo.models.core.changes import Change
from shiftzoo.models.engines.numerics import Array, lane_kernel

# By the quantity that orders the regimes: the kind of change, and what it is a change of, as the segment models say it.
_KINDS = {"mean": ("step", "level"), "rate": ("step", "rate"), "sigma": ("spread", "noise")}
# The loss of a change, where a point in the wrong regime loses one. A stay must gain half a point, so that a single
# sure point is kept, and a probability that wavers about a half makes no changes.
_CHANGE_LOSS = 0.25


@lane_kernel
def best_path(probability: Array) -> Array:
    """The regimes with the least expected loss, by dynamic programming. It ends in the last time's likeliest."""
    length, regimes = probability.shape
    gains = probability.copy()
    for t in range(1, length):
        by_changing = gains[t - 1].max() - _CHANGE_LOSS
        for k in range(regimes):
            gains[t, k] += max(gains[t - 1, k], by_changing)
    path = np.full(length, probability[-1].argmax())
    for t in range(length - 2, -1, -1):
        stays = gains[t, path[t + 1]] >= gains[t].max() - _CHANGE_LOSS
        path[t] = path[t + 1] if stays else gains[t].argmax()
    return path


def list_switches(likeliest: Array, paths: Array, values: Array, name: str, label: str) -> list[Change]:
    """Wherever the ``likeliest`` regime changes. ``paths`` and the ordered quantity's ``values`` have a row a draw.

    A draw has the change if it moves the same way between the middles of the stays on either side. Its date is that of
    its nearest such move.
    """
    kind, quantity = _KINDS.get(name, ("effect", label))
    positions = np.flatnonzero(np.diff(likeliest))
    edges = np.r_[-1, positions, len(likeliest) - 1]
    middles = (edges[:-1] + edges[1:] + 1) // 2
    changes = []
    for position, start, stop in zip(positions, middles[:-1], middles[1:], strict=True):
        old = likeliest[position]
        new = likeliest[position + 1]
        moves = np.diff(paths[:, start : stop + 1], axis=1) * np.sign(new - old) > 0
        distances = np.where(moves, np.abs(np.arange(start, stop) - position), len(likeliest))
        has_it = moves.any(axis=1)
        places = start + distances.argmin(axis=1)[has_it] if has_it.any() else np.array([position])
        before = values[:, old]
        after = values[:, new]
        effect = float(np.median(after - before))
        base = float(np.median(before))
        probability = float(has_it.mean())
        changes.append(Change(int(position), kind, quantity, probability, places, before, after, effect, base))
    return changes
