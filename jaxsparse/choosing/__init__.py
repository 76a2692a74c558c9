"""Internal: choosing k from the data. The public names are in `jaxsparse`."""

__all__: list[str] = []
