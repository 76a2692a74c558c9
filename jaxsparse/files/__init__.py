"""Reading and writing arrays as people save them. It does not import JAX."""

from jaxsparse.files.content import MAX_BYTES, Content, Reading, UnsettledError
from jaxsparse.files.reading import read, read_with_names, read_with_notes
from jaxsparse.files.writing import write

__all__ = [
    "MAX_BYTES",
    "Content",
    "Reading",
    "UnsettledError",
    "read",
    "read_with_names",
    "read_with_notes",
    "write",
]
