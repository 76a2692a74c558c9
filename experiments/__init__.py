"""The figures of our papers, from the public API alone: `python -m experiments`."""
