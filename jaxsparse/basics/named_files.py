"""A file, or a variable in it, as FILE or FILE:name."""

import os
from pathlib import Path
from typing import NamedTuple


class Named(NamedTuple):
    path: Path
    name: str | None


def named_file(text: str, folder: Path = Path()) -> Named:
    """A file in `folder` whose own name holds a colon comes first."""
    path, colon, name = text.rpartition(":")
    if colon and not os.path.exists(folder / text) and Path(path).suffix:
        return Named(Path(path), name)
    return Named(Path(text), None)
