"""What A can be. Solvers reach A only through these classes."""

__all__: list[str] = []
