"""jaxsparse against its peers: `python -m benchmarks`. The method is in `docs/speed.md`."""
