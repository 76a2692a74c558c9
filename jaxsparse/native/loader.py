"""Finding the compiled kernels, and registering them with JAX."""

import ctypes
import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TypeVar

import jax

T = TypeVar("T")

_HANDLERS = ("solve", "draw_matrices", "draw_signals")
_FOLDER = Path(__file__).parent
_REINSTALL = "install jaxsparse again with GCC or Clang at hand (`pip install -v` shows the build)"

_registered: list[ctypes.CDLL] = []


@dataclass(frozen=True)
class Kernels:
    """The kernels in use, or why there are none."""

    variant: str | None  # the instruction set
    reason: str = ""

    def __bool__(self) -> bool:
        return self.variant is not None

    def target(self, handler: str) -> str:
        """The name under which JAX knows a handler."""
        return f"jaxsparse_{handler}_{self.variant}"


def setting() -> str:
    """What the user asks for: "0" for no kernels, "portable" for no AVX2, or "1" for the best."""
    given = os.environ.get("JAXSPARSE_NATIVE", "").strip().lower() or "1"
    if given not in ("0", "1", "portable"):
        raise ValueError(f"JAXSPARSE_NATIVE must be 0, 1 or portable, but is {given!r}")
    return given


@cache
def kernels(setting: str) -> Kernels:
    """Load the kernels that `setting` asks for. It never raises."""
    if setting == "0":
        return Kernels(None, "JAXSPARSE_NATIVE=0 turns them off")
    try:
        variant, library = "portable", _opened("portable")
        if setting != "portable" and library.jaxsparse_cpu_has_avx2():
            variant, library = "avx2", _opened("avx2")
    except (OSError, AttributeError) as error:
        return Kernels(None, f"{error}; {_REINSTALL}")
    found = Kernels(variant)
    try:
        # A handler that is refused before the backend has started would break every JAX call.
        jax.devices("cpu")
        for name in _HANDLERS:
            handler = jax.ffi.pycapsule(getattr(library, f"jaxsparse_{name}"))
            jax.ffi.register_ffi_target(found.target(name), handler, platform="cpu")
    except (RuntimeError, ValueError) as error:
        return Kernels(None, f"JAX {jax.__version__} refused them: {error}")
    _registered.append(library)
    return found


@contextmanager
def interrupting() -> Iterator[None]:
    """Within this, every kernel that runs in the process ends at once with an error."""
    libraries = list(_registered)
    for library in libraries:
        library.jaxsparse_add_interruptions(1)
    try:
        yield
    finally:
        for library in libraries:
            library.jaxsparse_add_interruptions(-1)


def interruptibly(function: Callable[[], T]) -> T:
    """Call a function that waits for kernels, so that Ctrl-C need not wait for them too."""
    if threading.current_thread() is not threading.main_thread():
        return function()
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(function).result()
        except KeyboardInterrupt:
            with interrupting():
                pool.shutdown()
            raise


def _opened(variant: str) -> ctypes.CDLL:
    paths = [path for folder in _folders() if (path := folder / f"kernels_{variant}.so").is_file()]
    if not paths:
        raise FileNotFoundError("they were not built")
    library = ctypes.CDLL(str(paths[0]))
    library.jaxsparse_sources.restype = ctypes.c_char_p
    if library.jaxsparse_sources().decode() != _digest_of_sources():
        raise OSError("they were built from other sources")
    return library


def _folders() -> Iterator[Path]:
    """Ours and the installed one, which differ where Python runs in a checkout."""
    yield _FOLDER
    for distribution in metadata.distributions(name="jaxsparse"):
        yield Path(str(distribution.locate_file("jaxsparse/native")))


def _digest_of_sources() -> str:
    sources = sorted(path for path in (_FOLDER / "src").iterdir() if path.suffix in (".cc", ".h"))
    digests = "".join(hashlib.sha256(path.read_bytes()).hexdigest() for path in sources)
    return hashlib.sha256(digests.encode()).hexdigest()
