"""Internal: the CPU kernels. Each is only a faster lowering of a function that JAX defines."""

__all__: list[str] = []
