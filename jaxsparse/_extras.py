"""Optional dependencies."""

from importlib import import_module
from typing import Any


def needed(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"{purpose} needs {module}: run `pip install '.[{extra}]'` in a clone of jaxsparse"
        ) from None
