"""What is said of a prior that does not integrate to one."""

from collections.abc import Iterable, Mapping

from shiftzoo.models.core.errors import InputError
from shiftzoo.models.core.priors.distributions import Prior

NO_EVIDENCE = "its arbitrary height would set the evidence and any model probability"


class UnsoundPriorError(InputError):
    """A prior under which a model's results would mean nothing. A file may hold such a fit, and must still open."""


def improper_names(priors: Mapping[str, Prior]) -> list[str]:
    return [name for name, prior in priors.items() if not prior.proper]


def describe_improper(names: Iterable[str], consequence: str) -> str | None:
    """A clause that names the first of these variables, if there is one."""
    for name in names:
        return f"{name} has an improper prior: {consequence}; give it a proper one"
    return None


def refuse_improper(priors: Mapping[str, Prior], consequence: str) -> None:
    if description := describe_improper(improper_names(priors), consequence):
        raise UnsoundPriorError(description)
