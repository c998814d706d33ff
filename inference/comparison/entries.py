"""The contestants of a comparison: backends with their options, each under a label of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from shiftzoo.inference.backends import find_backend
from shiftzoo.inference.job import Job
from shiftzoo.models.core.errors import InputError, whole_number
from shiftzoo.models.core.model import Model

Options: TypeAlias = Mapping[str, object]
Backends: TypeAlias = str | Sequence[str | tuple[str, Options]] | Mapping[str, str | Options | tuple[str, Options]]

# Options that belong to the run and not to the backend, with their least values.
_OF_THE_JOB = {"draws": 1, "chains": 1, "tune": 0}


class Entry(NamedTuple):
    label: str
    backend: str
    options: dict[str, object]
    sizes: dict[str, int]

    def job(self, shared: Job) -> Job:
        return replace(shared, **self.sizes)  # type: ignore[arg-type]

    def check(self, model: Model) -> None:
        find_backend(self.backend, model, self.options)


def read_entries(given: Backends) -> list[Entry]:
    if isinstance(given, Mapping):
        entries = [_entry(str(label), item) for label, item in given.items()]
    else:
        entries = [_entry(None, item) for item in ([given] if isinstance(given, str) else given)]
    return list({entry.label: entry for entry in entries}.values())


def _entry(label: str | None, item: object) -> Entry:
    name: object = item
    options: object = {}
    if isinstance(item, tuple | list) and len(item) == 2:
        name, options = item
    elif isinstance(item, Mapping):
        name = item.get("backend", label)
        options = {key: x for key, x in item.items() if key != "backend"}
    if not isinstance(name, str) or not isinstance(options, Mapping):
        raise InputError(
            f"there is no backend named {item!r:.60}; give a name, or a name and its options, as in"
            ' ("nuts", {"target_accept": 0.95})'
        )
    written = ", ".join(f"{key}={value!r:.30}" for key, value in options.items())
    sizes = {key: whole_number(key, options[key], least) for key, least in _OF_THE_JOB.items() if key in options}
    own = {key: value for key, value in options.items() if key not in sizes}
    return Entry(label or (f"{name}({written})" if options else name), name, own, sizes)
