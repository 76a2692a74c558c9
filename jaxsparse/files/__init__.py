"""Reading and writing arrays as people save them. It does not import JAX."""

from jaxsparse.files.content import MAX_BYTES, Content, UnsettledError
from jaxsparse.files.reading import read, read_with_names
from jaxsparse.files.writing import write

__all__ = ["MAX_BYTES", "Content", "UnsettledError", "read", "read_with_names", "write"]
