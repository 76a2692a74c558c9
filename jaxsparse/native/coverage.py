"""What each kernel takes. A call that uses anything else runs the JAX definition.

The names are those of the fields of a call's `Settings` and `Operands`, and of its algorithm. So a
new field keeps a call off the kernels until one of them declares it.
"""

_EVERY_KERNEL = frozenset(
    {"A", "y", "k", "max_k", "max_steps", "x0", "observed", "keep", "normalize", "renormalize"}
    # These size the definition's arrays, or say how it is checked and differentiated.
    | {"answer", "shape", "slots", "widest_support", "expected_steps", "stops_short", "step_bound"}
)
_GREEDY = _EVERY_KERNEL | {"complex", "atol", "rtol", "keep_best", "whiten", "history_rows"}
_ON_BLOCKS = _GREEDY | {"joint", "labels", "sizes"}
_CONVEX = _EVERY_KERNEL | {"weights", "nonnegative", "gap_tol", "even_groups"}

TAKEN_BY: dict[str, frozenset[str]] = {
    "ost": _ON_BLOCKS,
    "mp": _GREEDY,
    "omp": _ON_BLOCKS | {"nonnegative"},
    "ols": _GREEDY,
    "romp": _GREEDY | {"max_support"},
    "ompr": _ON_BLOCKS | {"l", "steps", "momenta", "nonnegative"},
    "two_stage": _ON_BLOCKS | {"l"},
    "cosamp": _ON_BLOCKS,
    "iht": _ON_BLOCKS | {"steps", "momenta", "nonnegative"},
    "normalized_iht": _ON_BLOCKS | {"nonnegative"},
    "lasso": _CONVEX,
    "basis_pursuit": _CONVEX | {"sigma", "stored"},
}
"""By the names in `src/methods.h`."""

IN_WORDS = {
    "complex": "complex data",
    "fits_to_stop": "whiten with a tolerance or without k",
    "history_rows": "history",
    "labels": "groups",
    "tall_whiten": "whiten with m > n",
}
"""What a caller knows as something else."""
