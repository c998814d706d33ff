"""A user's own full conditionals, as updates of a ``pm.Model``'s flat point."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from shiftzoo.models.core.capabilities import ConditionalDraw, Conditionals
from shiftzoo.models.core.errors import InputError
from shiftzoo.models.engines.numerics import Array, Draws, Generator
from shiftzoo.models.foreign.compiled import Compiled


class OwnConditional:
    """``observed`` is what the function is shown of the data, and ``data`` what ``compiled`` needs of them."""

    def __init__(
        self,
        key: str | tuple[str, ...],
        draw: ConditionalDraw,
        compiled: Compiled,
        observed: Draws,
        data: Sequence[Array] = (),
    ) -> None:
        self._is_block = isinstance(key, tuple)
        self.names = key if isinstance(key, tuple) else (key,)
        for name in self.names:
            if name not in compiled.places:
                raise InputError(f"conditionals names {name!r}; the free variables are {', '.join(compiled.places)}")
        if not callable(draw):
            raise InputError(f"the conditional of {key} must be a function of (values, rng), not {draw!r:.40}")
        self.places = np.concatenate([compiled.places[name] for name in self.names])
        self._draw = draw
        self._compiled = compiled
        self._observed = observed
        self._data = data

    def __call__(self, point: Array, rng: Generator) -> None:
        """Updates the point in place."""
        values = self._compiled.named(point[None], self._data)
        drawn = self._draw(self._observed | {name: x[0] for name, x in values.items()}, rng)
        parts = drawn if self._is_block else [drawn]
        if not isinstance(parts, tuple | list) or len(parts) != len(self.names):
            raise InputError(f"the conditional of {self.names} must return a tuple with a value for each")
        for name, value in zip(self.names, cast(Sequence[Array], parts), strict=True):
            if np.shape(value) != values[name].shape[1:]:
                raise InputError(
                    f"the conditional of {name} returned the shape {np.shape(value)},"
                    f" where {values[name].shape[1:]} is needed"
                )
            values[name] = np.asarray(value)[None]
        with np.errstate(all="ignore"):
            point[:] = self._compiled.points_of(values)[0]
        if not np.isfinite(point).all():
            raise InputError(f"the conditional of {', '.join(self.names)} returned a value outside its support")


def own_conditionals(
    given: Conditionals | None, compiled: Compiled, observed: Draws, data: Sequence[Array] = ()
) -> list[OwnConditional]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"conditionals must be a dictionary of functions, by variable, not {given!r:.40}")
    return [OwnConditional(key, draw, compiled, observed, data) for key, draw in (given or {}).items()]
