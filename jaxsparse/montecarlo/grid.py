"""The keys of a config that span its grid: the kinds of problem, and the solvers."""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from jaxsparse import solvers
from jaxsparse.basics import checks
from jaxsparse.ensembles import drawing
from jaxsparse.ensembles.noises import noise_ratio
from jaxsparse.ensembles.signals import DEFAULT_P
from jaxsparse.ensembles.sources import Source
from jaxsparse.montecarlo import outside
from jaxsparse.montecarlo.entrants import Entrant, entrant
from jaxsparse.montecarlo.tasks import Cell

_WHOLE_OPTIONS = ("k", "l", "groups", "max_k", "max_steps", "max_support")


def whole(value: Any) -> Any:
    """An int for a float such as 1e4."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def cell(
    m: Any,
    n: Any,
    k: Any,
    solver_k: Any,
    matrix: Source,
    signal: Source,
    noise: Source,
    **rest: Any,
) -> Cell:
    """One checked cell. `rest` holds p and snr_db."""
    m, n = drawing.checked_shape(m, n, matrix)
    k = checks.static_integer("k", k, 1, min(m, n), "min(m, n)")
    if solver_k is not None:
        solver_k = checks.static_integer("solver_k", solver_k, 1, min(m, n), "min(m, n)")
    p = positive("p", rest["p"]) if signal == Source("compressible") else None
    return Cell(m, n, k, solver_k, matrix, signal, p, noise, _snr(rest["snr_db"]))


def axes_of(settings: Mapping[str, Any], folder: Path) -> dict[str, list[Any]]:
    """The values of each key. `folder` is the config's."""
    matrices = [_matrix(value, folder) for value in _expanded("matrix", settings["matrix"])]
    if matrices[0].fixed is not None:  # then its shape need not be given
        m, n = matrices[0].fixed.shape
        settings = {"m": m, **({} if "delta" in settings else {"n": n}), **settings}
    if "m" not in settings:
        raise ValueError("the config needs the key 'm'")

    def counted(key: str) -> Callable[[Any], int]:
        return lambda value: checks.static_integer(key, whole(value), 1)

    def one_of(direct: str, ratio: str) -> dict[str, Callable[[Any], Any]]:
        if (direct in settings) == (ratio in settings):
            found = "both" if direct in settings else "neither"
            raise ValueError(f"the config needs one of {direct!r} and {ratio!r}, but has {found}")
        if direct in settings:
            return {direct: counted(direct)}
        return {ratio: lambda value: _fraction(ratio, value, direct)}

    readers = {
        "m": counted("m"),
        **one_of("n", "delta"),
        "matrix": lambda source: source,
        "signal": drawing.signal_source,
        "p": lambda value: positive("p", value),
        "noise": drawing.noise_source,
        "snr_db": _snr,
        **one_of("k", "rho"),
        "solver_k": lambda value: value if value is None else counted("solver_k")(value),
    }
    settings = {**settings, "matrix": matrices}
    axes = {key: list(map(read, _expanded(key, settings[key]))) for key, read in readers.items()}
    if axes["p"] != [DEFAULT_P] and Source("compressible") not in axes["signal"]:
        raise ValueError('p is the decay of signal = "compressible", which the config does not use')
    for noise in axes["noise"]:
        drawing.check_noise_level(noise, next(filter(_is_given, axes["snr_db"]), None))
    for key in ("matrix", "signal"):
        _check_distinct(
            key,
            [source.label for source in dict.fromkeys(axes[key])],
            "rename one, or name arrays as files",
        )
    return axes


def cells_of(axes: Mapping[str, list[Any]]) -> Iterator[Cell]:
    for values in itertools.product(*axes.values()):
        settings = dict(zip(axes, values, strict=True))
        m = settings["m"]
        if "delta" in settings:
            settings["n"] = round(m / settings.pop("delta"))
        if "rho" in settings:
            rho = settings.pop("rho")
            settings["k"] = round(rho * m)
            if settings["k"] == 0:
                raise ValueError(f"rho = {rho} gives k = 0 at m = {m}; use at least {1 / m:.3g}")
        try:
            yield cell(**settings)
        except ValueError as error:
            raise ValueError(f"at m = {m} and n = {settings['n']}, {error}") from None


def entrants_of(listed: Any, folder: Path) -> list[Entrant]:
    entrants = [_entrant(solver, folder) for solver in _expanded("solvers", listed)]
    mend = "remove one, or give each a table and a label of its own"
    _check_distinct("solvers", [solver.label for solver in entrants], mend)
    if len(set(entrants)) < len(entrants):
        raise ValueError("solvers has one solver twice, under two labels; remove one")
    return entrants


def _entrant(solver: Any, folder: Path) -> Entrant:
    options = dict(solver) if isinstance(solver, Mapping) else {"name": solver}
    label = options.pop("label", None)
    if not (label is None or (isinstance(label, str) and label)):
        raise TypeError(f"a solver's label must be text, but label = {label!r}")
    if "name" not in options:
        if "model" in options:
            return outside.model_entrant(options, label, folder)
        raise ValueError(f'a solver needs a name, as in {{ name = "omp" }}, but is {solver}')
    return entrant_of(options.pop("name"), options, folder, label)


def entrant_of(name: Any, options: dict[str, Any], folder: Path, label: Any = None) -> Entrant:
    if outside.is_model(name):
        return outside.model_entrant({**options, "model": name}, label, folder)
    if outside.is_code(name):
        name = outside.own_solver(name, folder)
    elif isinstance(name, str) and name in solvers.NAMES:
        options = {key: whole(v) if key in _WHOLE_OPTIONS else v for key, v in options.items()}
    return entrant(name, options, label)


def _expanded(key: str, value: Any) -> list[Any]:
    """A key's values. A table stands for each combination of the lists in it."""
    values = []
    for item in _listed(key, value):
        if not isinstance(item, Mapping):
            values.append(item)
            continue
        grid = [
            _listed(name, v) if isinstance(v, list) and name not in ("name", "label") else [v]
            for name, v in item.items()
        ]
        values += [dict(zip(item, each, strict=True)) for each in itertools.product(*grid)]
    return values


def _listed(key: str, value: Any) -> list[Any]:
    several = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
    values = [
        v.item() if getattr(v, "ndim", 1) == 0 else v for v in (value if several else [value])
    ]
    if not values:
        raise ValueError(f"{key} is an empty list; give it at least one value")
    return values


def _check_distinct(key: str, names: list[str], mend: str) -> None:
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{key} has {name!r} twice; {mend}")


def _matrix(value: Any, folder: Path) -> Source:
    is_file = isinstance(value, os.PathLike) or (isinstance(value, str) and "." in value)
    source = outside.matrix_in(str(value), folder) if is_file else drawing.matrix_source(value)
    if source.fixed is None:
        return source
    return replace(source, digest=outside.content_of(source.fixed))


def _is_given(value: Any) -> bool:
    return value is not None


def positive(key: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{key} must be a number, but {key} = {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{key} must be finite and above 0, but {key} = {value!r}")
    return float(value)


def _fraction(key: str, value: Any, direct: str) -> float:
    if positive(key, value) > 1:
        raise ValueError(f"{key} must be at most 1, but {key} = {value}; did you mean {direct}?")
    return float(value)


def _snr(value: Any) -> float | None:
    return float(value) if noise_ratio(value) else None
