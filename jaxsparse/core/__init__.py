"""Internal: what all solvers share. The public names are in `jaxsparse`."""

__all__: list[str] = []
