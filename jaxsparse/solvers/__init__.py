"""Internal: one family of algorithms per file. The public names are in `jaxsparse`."""

__all__: list[str] = []
