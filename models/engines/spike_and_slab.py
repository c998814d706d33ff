"""Regression averaged over which columns are in, from Gram matrices alone.

Given a subset, the coefficients and the noise's variance integrate out. The subsets are explored by a beam search,
and the likely ones of each size are kept, as in Occam's window. Each Gram matrix stands for one model of the errors.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from shiftzoo.models.engines.numerics import Array

# A coefficient's prior variance, in multiples of the unit-information prior's. Mixing suits weak and near-exact fits.
_SLAB_WIDTHS = np.array([1.0, 30.0, 3000.0])
_BEAM = 12
_MOST_COLUMNS = 8
_POINTS_A_COLUMN = 4
# The search ends once all the subsets of a size are this far behind, in log probability.
_HOPELESS = 5.0
# A variance keeps at least this share of itself when a column is added, so that rounding cannot make it negative.
_LEAST_SHARE = 1e-14


class Grams(NamedTuple):
    """Cross products of whitened columns, net of those that are always in."""

    products: Array  # (models, columns, columns)
    log_weights: Array  # (models,): the part of each one's log posterior that is the same for every column
    freedom: int  # the points, less the coefficients with flat priors


class Subsets(NamedTuple):
    members: list[tuple[int, ...]]
    log_weights: Array  # (subsets, models, slab widths): of the joint with the data

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.log_weights))

    def inclusion(self, count: int) -> Array:
        """The probability that each of ``count`` columns is in."""
        probabilities = np.zeros(count)
        for members, weight in zip(self.members, special.softmax(self.log_weights).sum(axis=(1, 2)), strict=True):
            probabilities[list(members)] += weight
        return probabilities.clip(max=1.0)


class _Swept(NamedTuple):
    """Each subset of the beam, swept out of each matrix. The arrays begin (subsets, models, slab widths)."""

    members: list[tuple[int, ...]]
    rows: Array  # (..., size, columns): of the Cholesky factor
    variances: Array  # (..., columns): what is left of each column, with its ridge
    covariances: Array  # (..., columns): and of its product with the target
    log_determinant: Array


def ridges(grams: Grams) -> Array:
    """(models, slab widths, columns): each coefficient's prior precision, over the noise's."""
    squares = np.einsum("mii->mi", grams.products).clip(1e-300)
    return squares[:, None] / (grams.freedom * _SLAB_WIDTHS[:, None])


def likely_subsets(grams: Grams, target: int, candidates: list[int]) -> Subsets:
    """Each size is half as likely beforehand as the one before, and the subsets of a size are alike."""
    ridge = ridges(grams)
    is_candidate = np.isin(np.arange(grams.products.shape[1]), candidates)
    shape = (1, *ridge.shape)
    beam = _Swept(
        [()],
        np.empty((*shape[:3], 0, shape[3])),
        (np.einsum("mii->mi", grams.products)[:, None] + ridge * is_candidate)[None],
        np.broadcast_to(grams.products[None, :, None, target], shape),
        np.zeros(shape[:3]),
    )
    base = grams.log_weights[:, None] - math.log(len(_SLAB_WIDTHS))
    members = [*beam.members]
    found = [base - 0.5 * grams.freedom * np.log(beam.variances[..., target])]
    largest_size = min(len(candidates), _MOST_COLUMNS, grams.freedom // _POINTS_A_COLUMN)
    for size in range(1, largest_size + 1):
        variances = beam.variances[..., candidates]
        squares = beam.variances[..., [target]]
        explained_squares = beam.covariances[..., candidates] ** 2 / variances
        residual_squares = np.maximum(squares - explained_squares, _LEAST_SHARE * squares)
        determinants = beam.log_determinant[..., None] + np.log(variances / ridge[..., candidates])
        log_prior = -size * math.log(2) - math.log(math.comb(len(candidates), size))
        scores = base[..., None] + log_prior - 0.5 * (determinants + grams.freedom * np.log(residual_squares))
        parents, places = _best_additions(beam.members, candidates, scores.max(axis=(1, 2)))
        beam = _swept(beam, grams, ridge, target, parents, np.array(candidates)[places])
        members += beam.members
        found.append(scores[parents, :, :, places])
        if size > 1 and found[-1].max() < max(own.max() for own in found) - _HOPELESS:
            break
    return Subsets(members, np.concatenate(found))


def _best_additions(members: list[tuple[int, ...]], candidates: list[int], scores: Array) -> tuple[Array, Array]:
    """The places in the beam and among the candidates. A subset that two parents lead to counts once."""
    best: dict[frozenset[int], tuple[int, int]] = {}
    for parent, place in zip(*np.unravel_index(np.argsort(-scores, axis=None), scores.shape), strict=True):
        if candidates[place] not in members[parent]:
            best.setdefault(frozenset([*members[parent], candidates[place]]), (parent, place))
        if len(best) == _BEAM:
            break
    parents, places = np.transpose(list(best.values()))
    return parents, places


def _swept(beam: _Swept, grams: Grams, ridge: Array, target: int, parents: Array, added: Array) -> _Swept:
    """The next beam: each parent with one column added, by one more step of its Cholesky factorisation."""
    earlier = beam.rows[parents]
    own = np.arange(len(parents))
    pivots = beam.variances[parents, :, :, added]
    products = grams.products[:, added].transpose(1, 0, 2)[:, :, None]
    explained = np.einsum("bmsk,bmskc->bmsc", earlier[own, :, :, :, added], earlier)
    row = (products - explained) / np.sqrt(pivots)[..., None]
    # A column that is in already is never added again, so its own entries need only stay positive.
    variances = np.maximum(beam.variances[parents] - row**2, _LEAST_SHARE * beam.variances[parents])
    return _Swept(
        [(*beam.members[parent], int(column)) for parent, column in zip(parents, added, strict=True)],
        np.concatenate([earlier, row[..., None, :]], axis=3),
        variances,
        beam.covariances[parents] - row * row[..., [target]],
        beam.log_determinant[parents] + np.log(pivots / ridge[:, :, added].transpose(2, 0, 1)),
    )
