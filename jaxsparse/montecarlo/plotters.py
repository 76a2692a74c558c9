"""Processes that draw a sweep's figures.

Matplotlib takes as long to start as JAX does, and either keeps only one core busy. So the command
line has another process load it meanwhile, from which those that draw are forked.
"""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress

_MOST_PROCESSES = 8

_contexts: list[multiprocessing.context.BaseContext] = []


def start() -> None:
    """From now on, `run` uses other processes. Only a process's own entry point may call this."""
    if sys.platform == "win32" or (os.cpu_count() or 1) == 1:
        return
    from multiprocessing import forkserver

    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["jaxsparse.montecarlo.warm_up"])
    # The server must not import a file of the current folder in place of a library's.
    was_set = "PYTHONSAFEPATH" in os.environ
    os.environ.setdefault("PYTHONSAFEPATH", "1")
    with suppress(OSError):
        forkserver.ensure_running()
        _contexts.append(context)
    if not was_set:
        del os.environ["PYTHONSAFEPATH"]


def run(jobs: Sequence[Callable[[], None]]) -> None:
    """Do the jobs. Where other processes fail them, they are done again here."""
    for context in _contexts:
        count = min(len(jobs), os.cpu_count() or 1, _MOST_PROCESSES)
        deaf = (signal.SIGINT, signal.SIG_IGN)  # the command itself reports Ctrl-C
        with suppress(BrokenExecutor, EOFError, NotImplementedError, OSError):
            pool = ProcessPoolExecutor(count, context, signal.signal, deaf)
            try:
                for done in [pool.submit(job) for job in jobs]:
                    done.result()
            finally:
                pool.shutdown(cancel_futures=True)
            return
    for job in jobs:
        job()
