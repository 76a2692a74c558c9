"""A sweep's folder: which config it belongs to, and how that may grow."""

import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from jaxsparse.basics.safe_writing import create_text, replacing
from jaxsparse.ensembles.fingerprints import fingerprint
from jaxsparse.montecarlo import growth
from jaxsparse.montecarlo.config import Plan
from jaxsparse.montecarlo.report import RESULTS
from jaxsparse.montecarlo.rows import SETTINGS, Row
from jaxsparse.montecarlo.store import Layout, Store

FORMAT_VERSION = 2
_MANIFEST, _DATABASE = "sweep.json", "trials.sqlite"
_OR_VOUCH = ", or if the results still hold, pass resume_changed=True or --resume-changed"

Manifest = dict[str, Any]


def load(folder: str | os.PathLike[str]) -> list[Row]:
    """The rows that a sweep stored in `folder`, finished or not. It imports and runs nothing."""
    with opened(Path(folder)) as store:
        return store.rows()


@contextmanager
def opened(folder: Path) -> Iterator[Store]:
    layout = _layout(_manifest(folder))
    path = folder / _DATABASE
    try:
        store = Store(sqlite3.connect(path, timeout=60, check_same_thread=False), layout)
        try:
            yield store
        finally:
            store.close()
    except sqlite3.OperationalError as error:
        raise OSError(f"cannot use {path}: {error}") from None
    except sqlite3.DatabaseError as error:
        raise ValueError(
            f"{path} is damaged ({error}); remove it to run its trials again"
        ) from None


@contextmanager
def claimed(folder: Path, plan: Plan, resume_changed: bool) -> Iterator[Store]:
    """The store of this sweep in `folder`, which is made or grown to hold it."""
    _create(folder, _described(plan))
    with opened(folder) as store, _locked(store):
        _publish(folder, ours := _grown(folder, store, plan, resume_changed))
        store.make_tables()
    try:
        with opened(folder) as store:
            store.layout = _layout(ours)  # whatever a rival has added since
            try:
                yield store
            finally:  # what a function changes by running, such as a log, is no change to it
                with _locked(store):
                    manifest = _manifest(folder)
                    marks = _with_marks(manifest.get("fingerprints", {}), _marks(plan))
                    _publish(folder, manifest | {"fingerprints": marks})
    except Exception:
        _release_if_empty(folder)  # so that another config may use it
        raise


@contextmanager
def previewed(folder: Path, plan: Plan, resume_changed: bool) -> Iterator[Store | None]:
    """The store as `claimed` would give it, if there is one. Nothing is written."""
    if not ((folder / _MANIFEST).exists() and (folder / _DATABASE).exists()):
        yield None
        return
    with opened(folder) as store:
        store.layout = _layout(_grown(folder, store, plan, resume_changed))
        yield store if store.last_trials() else None


@contextmanager
def _locked(store: Store) -> Iterator[None]:
    """Against another process that would rewrite the manifest."""
    with store.database:
        store.database.execute("BEGIN IMMEDIATE")
        yield


def _described(plan: Plan) -> Manifest:
    return {
        "format": FORMAT_VERSION,
        "config": plan.identity,
        "rows": plan.rows,
        "ids": list(range(len(plan.rows))),
        "next_id": len(plan.rows),
        "metrics": list(plan.judge.metrics),
        "fingerprints": _marks(plan),
    }


def _create(folder: Path, manifest: Manifest) -> None:
    """Make `folder` this sweep's, unless it is already some sweep's. Of rivals, one succeeds."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; the output must be a folder")
    # In this order, since a rival writes the manifest first.
    found = [name for name in (RESULTS, _DATABASE, "transitions.csv") if (folder / name).exists()]
    if (folder / _MANIFEST).exists():
        return
    if found:
        raise ValueError(f"{folder} holds a {found[0]} of unknown origin; choose a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    create_text(folder / _MANIFEST, json.dumps(manifest))


def _grown(folder: Path, store: Store, plan: Plan, resume_changed: bool) -> Manifest:
    """The folder's manifest with the plan's rows, of which the stored ones keep their ids."""
    stored, ours = _manifest(folder), _described(plan)
    rows, ids, _ = store.layout = _layout(stored)
    with_trials = [rows[position] for position in store.last_trials()]
    if changes := growth.conflicts(stored, ours, with_trials, resume_changed):
        vouching_helps = not growth.conflicts(stored, ours, with_trials, resume_changed=True)
        raise ValueError(
            f"{folder} holds the results of another config ({'; '.join(changes)}). A study can "
            "gain trials, solvers and values, but this would change or drop stored trials; choose "
            f"a new folder{_OR_VOUCH * vouching_helps}"
        )
    unused = {f"solver {row['solver']}" for row in rows}
    unused -= {f"solver {row['solver']}" for row in with_trials}
    unused |= {f"metric {name}" for name in plan.judge.metrics if not store.has_metric(name)}
    known = {name: m for name, m in stored.get("fingerprints", {}).items() if name not in unused}
    for name, (mark,) in ours["fingerprints"].items():
        if mark not in known.get(name, [mark]) and not resume_changed:
            raise ValueError(
                f"{folder} holds results from before {name}, or a value that it uses, changed; "
                f"choose a new folder{_OR_VOUCH}"
            )
    id_of, fresh = dict(zip(map(growth.row_key, rows), ids, strict=True)), count(_next_id(stored))
    new_ids = [id_of[k] if k in id_of else next(fresh) for k in map(growth.row_key, plan.rows)]
    marks = _with_marks(known, ours["fingerprints"])
    return ours | {"ids": new_ids, "next_id": next(fresh), "fingerprints": marks}


def _publish(folder: Path, manifest: Manifest) -> None:
    if manifest != _manifest(folder):
        with replacing(folder / _MANIFEST) as draft:
            draft.write_text(json.dumps(manifest), encoding="utf-8")


def _marks(plan: Plan) -> dict[str, list[str]]:
    return {name: [fingerprint(function)] for name, function in plan.functions.items()}


def _with_marks(known: Mapping[str, list[str]], new: Mapping[str, list[str]]) -> dict[str, Any]:
    merged = {name: list(dict.fromkeys([*known.get(name, []), *own])) for name, own in new.items()}
    return {**known, **merged}


def _release_if_empty(folder: Path) -> None:
    with opened(folder) as store:
        if store.last_trials():
            return
    for name in (_DATABASE, _MANIFEST):
        (folder / name).unlink()


def _layout(manifest: Manifest) -> Layout:
    rows = manifest["rows"]
    return Layout(rows, manifest.get("ids", list(range(len(rows)))), manifest.get("metrics", []))


def _next_id(manifest: Manifest) -> int:
    return manifest.get("next_id", len(manifest["rows"]))


def _manifest(folder: Path) -> Manifest:
    path = folder / _MANIFEST
    if not path.is_file():
        raise FileNotFoundError(f"{folder} holds no sweep: it has no {_MANIFEST}")
    try:
        manifest = json.loads(path.read_bytes())
        newer = manifest["format"] > FORMAT_VERSION
        whole = newer or _is_whole(manifest)
    except (AttributeError, KeyError, TypeError, ValueError):
        whole = False
    if not whole:
        raise ValueError(f"{path} is damaged, or is not a sweep's; choose a new folder")
    if newer:
        raise ValueError(
            f"{path} has format {manifest['format']}, but this release reads up to "
            f"{FORMAT_VERSION}; upgrade jaxsparse"
        )
    return manifest


def _is_whole(manifest: Manifest) -> bool:
    rows, ids, metrics = _layout(manifest)
    return (
        isinstance(manifest["config"], dict)
        and isinstance(manifest.get("fingerprints", {}), dict)
        and all(row.keys() - {"parameters"} == set(SETTINGS) for row in rows)
        and len(set(ids)) == len(rows)
        and all(isinstance(number, int) and number < _next_id(manifest) for number in ids)
        and all(isinstance(name, str) for name in metrics)
    )
