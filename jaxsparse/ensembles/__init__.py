"""Internal: the random problems that Monte Carlo trials and `learn.tune` draw."""

__all__: list[str] = []
