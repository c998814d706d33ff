"""What a table carries with it, for its plot and its report."""

from typing import Any


class Shared(dict[str, Any]):
    """Rides in ``DataFrame.attrs``, which pandas would otherwise copy at each step and compare entry by entry."""

    def __deepcopy__(self, memo: Any) -> "Shared":
        return self

    def __eq__(self, other: object) -> bool:
        return self is other
