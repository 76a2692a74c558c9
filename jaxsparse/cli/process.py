"""Settings for a process that runs one command and ends. `main` alone changes none of them."""

import gc
import os
import sys
import tempfile

import platformdirs

from jaxsparse.cli import main

__all__: list[str] = []

_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000  # importing JAX makes many, and hardly any garbage
_LEAST_CACHED_SECONDS = 0.1  # a program around a kernel compiles as fast as it would load


def run() -> int:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    _keep_compiled_programs()
    if sys.argv[1:2] == ["sweep"]:
        from jaxsparse.montecarlo import plotters

        plotters.start()
    code = main()
    gc.freeze()  # so that the interpreter does not search every object on its way out
    return code


def _keep_compiled_programs() -> None:
    """Through the environment, since JAX is not imported yet. The user's own settings win."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = platformdirs.user_cache_path("jaxsparse", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # not writable, or no home folder
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", str(_LEAST_CACHED_SECONDS))
