"""Internal: learning atoms from signals. The public names are in `jaxsparse.learn`."""

__all__: list[str] = []
