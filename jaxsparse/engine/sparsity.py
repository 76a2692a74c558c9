"""From k, `max_k` and the options that bear on them, to what a solve may choose."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsparse.basics import checks
from jaxsparse.basics.checks import Count
from jaxsparse.steps.algorithm import Algorithm, DenseAlgorithm
from jaxsparse.steps.groups import Groups


def counts(
    solver: str,
    kind: type[Algorithm],
    shape: tuple[int, int],
    k: Any,
    options: Mapping[str, Any],
    keep: Any,
    groups: Groups | None,
    observed: Any,
) -> tuple[Any, int]:
    """k as data, and the static number to make room for. Both leave out what is kept."""
    (m, n), default, kept = shape, kind.default_k(*shape), 0 if keep is None else len(keep)
    if k is None and default is None:
        raise TypeError(
            f"{solver} needs k, but k = None; omp, ols and mp can stop by atol or rtol alone"
        )
    max_k = options.get("max_k")
    if max_k is not None:
        max_k = checks.static_integer("max_k", max_k, 1, min(m, n), "min(m, n)")
    limit = (min(m, n), "min(m, n)")
    if groups is not None:
        kept = kept and _kept_groups(groups, options["keep"], not issubclass(kind, DenseAlgorithm))
        default = default and _enough_for(groups, default)
        if groups.count < limit[0]:
            limit = (groups.count, "the number of groups")
            max_k = max_k and min(max_k, groups.count)
    count, capacity = _checked(k, max_k, default or 0, kept, *limit)
    if observed is not None:
        most = np.arange(m + 1) - kept
        if k is None and max_k is None and groups is None and default not in (0, min(m, n)):
            most = np.minimum(most, [kind.default_k(max(rows, 1), n) or 0 for rows in range(m + 1)])
        count = _for_each_pattern(count, capacity, most.clip(0), observed)
    return count, capacity


def _checked(
    k: Any, max_k: Any, default: int, kept: int, limit: int, name: str
) -> tuple[Count, int]:
    if k is None:
        count = capacity = max_k or min(default + kept, limit)
    elif not checks.is_traced(k):
        count = checks.static_integer("k", k, 0, max_k or limit, "max_k" if max_k else name)
        capacity = max_k or count
    elif max_k is None:
        raise ValueError(
            f"k is traced, so it cannot fix shapes; pass max_k, at most {name} = {limit}, "
            "or make k a static argument"
        )
    else:
        count, capacity = checks.traced_integer("k", k), max_k
    if (capacity if checks.is_traced(count) else count) < kept:
        raise ValueError(
            f"k counts the {kept} atoms or groups of keep, so neither it nor max_k can be below "
            f"that, but k = {k!r}"
        )
    return count - kept, max(capacity - kept, 1)


def _for_each_pattern(k: Any, max_k: int, most: np.ndarray, observed: Any) -> Any:
    """k, lowered to `most[rows]` where only so many rows were observed."""
    numbers: Any = jnp if checks.is_traced(k) or checks.is_traced(observed) else np
    lowered = numbers.minimum(k, numbers.asarray(most)[numbers.asarray(observed).sum(axis=-1)])
    return numbers.where(k <= max_k, lowered, k).astype(np.int32)  # a k out of range stays so


def _kept_groups(groups: Groups, keep: Any, counts: bool) -> int:
    """How many groups `keep`, as the caller gave it, holds. `counts` says whether k needs that."""
    array = checks.as_array("keep", keep)
    if checks.is_traced(array) or checks.is_traced(groups.labels):
        if counts:
            raise TypeError("k counts the groups of keep, so neither of the two can be traced")
        return 0
    labels = np.asarray(groups.labels)
    kept = labels[np.asarray(array)]
    if np.isin(labels, kept).sum() > kept.size:
        raise ValueError(
            "groups enter whole, but keep has only some atoms of one; keep them all, or give "
            "those a group of their own"
        )
    return np.unique(kept).size


def _enough_for(groups: Groups, atoms: int) -> int:
    """How many groups are sure to hold so many atoms."""
    return min(int(np.searchsorted(np.cumsum(groups.sizes[::-1]), atoms)) + 1, groups.count)
