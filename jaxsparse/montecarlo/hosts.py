"""A sweep's store when several processes run it: the first one writes, and all keep in step."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import jax

from jaxsparse._devices import from_every_process, from_first_process
from jaxsparse.montecarlo import store


@contextmanager
def shared_store(
    folder: Path, config: dict[str, Any], rows: list[dict[str, Any]], chunk_size: int | None
) -> Iterator[store.Store]:
    """The folder's store in the first process, and a copy in memory in the others.

    Every process sees every result, so the copies stay alike, and no shared disk is needed.
    """
    calls = from_every_process(json.dumps([config, chunk_size]).encode())
    for number, call in enumerate(calls):
        if call != calls[0]:
            raise ValueError(f"process {number} has another config or chunk size than process 0")
    with ExitStack() as stack:
        stored, refusal = None, ""
        if jax.process_index() == 0:
            try:
                stored = stack.enter_context(store.claimed(folder, config, rows))
            except (OSError, ValueError) as error:
                refusal = str(error)
        if refusal := from_first_process(refusal.encode()).decode():
            raise ValueError(refusal)
        snapshot = from_first_process(b"" if stored is None else stored.snapshot())
        yield stored or stack.enter_context(store.copied(snapshot, rows))
