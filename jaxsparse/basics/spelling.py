"""Checking a word against those that are allowed. It needs no JAX."""

import difflib
from collections.abc import Collection
from typing import Any


def choice(name: str, value: Any, valid: Collection[str]) -> Any:
    """One of the `valid` words."""
    if isinstance(value, str) and value in valid:
        return value
    error = ValueError if isinstance(value, str) else TypeError
    raise error(
        f"{name} cannot be {value!r}; {suggestion(value, valid)}the choices are {', '.join(valid)}"
    )


def suggestion(word: Any, valid: Collection[str]) -> str:
    nearest = difflib.get_close_matches(str(word).lower(), valid, n=1, cutoff=0.5)
    return f"did you mean {nearest[0]!r}? " if nearest else ""
