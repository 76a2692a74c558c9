"""Internal: the layers that `Unrolled` knows by name, and those that wrap a user's step."""

__all__: list[str] = []
