"""A sweep's store when several processes run it: the first one writes, and all keep in step."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import jax

from jaxsparse.basics.devices import check_agreement, from_first_process
from jaxsparse.montecarlo import folders
from jaxsparse.montecarlo.config import Plan
from jaxsparse.montecarlo.store import Layout, Store


@contextmanager
def shared_store(
    chunk_size: int | None, folder: Path, plan: Plan, resume_changed: bool
) -> Iterator[Store]:
    """The folder's store in the first process, and a copy in memory in the others.

    Every process sees every result, so the copies stay alike, and no shared disk is needed.
    """
    check_agreement([plan.identity, list(plan.judge.metrics), chunk_size])
    with ExitStack() as stack:
        stored, refusal = None, ""
        if jax.process_index() == 0:
            try:
                stored = stack.enter_context(folders.claimed(folder, plan, resume_changed))
            except (OSError, ValueError) as error:
                refusal = str(error)
        if refusal := from_first_process(refusal.encode()).decode():
            raise ValueError(refusal)
        layout = from_first_process(json.dumps(stored and stored.layout).encode())
        snapshot = from_first_process(b"" if stored is None else stored.database.serialize())
        if stored is None:
            copy = sqlite3.connect(":memory:", check_same_thread=False)
            copy.deserialize(snapshot)
            stored = stack.enter_context(closing(Store(copy, Layout(*json.loads(layout)))))
        yield stored
