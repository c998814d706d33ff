"""Finds the class that a saved file names. Only registered models are found, so a file cannot import what it likes."""

from typing import Any

from shiftzoo.models import MODELS
from shiftzoo.models.core.errors import InputError


def model_class(class_name: str) -> Any:
    for entry in MODELS.values():
        if entry.class_name == class_name:
            return entry.load()
    raise InputError(f"the file holds a {class_name}, which is not one of this shiftzoo's models")
