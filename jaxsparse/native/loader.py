"""Finding the compiled kernels, and registering them with JAX."""

import ctypes
import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path

import jax

from jaxsparse.native import interrupts

_KERNELS = ("solve", "pull_back", "draw_matrices", "draw_signals")
_HANDLERS = {**dict.fromkeys(_KERNELS, "jaxsparse_kernel"), "poll": "jaxsparse_poll"}
_FOLDER = Path(__file__).parent
_REINSTALL = "install jaxsparse again with GCC or Clang at hand (`pip install -v` shows the build)"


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
    except (OSError, AttributeError) as error:
        return Kernels(None, f"{error}; {_REINSTALL}")
    if setting != "portable" and library.jaxsparse_cpu_has_avx2():
        with suppress(OSError, AttributeError):  # the portable ones still serve
            variant, library = "avx2", _opened("avx2")
    found = Kernels(variant)
    try:
        # A handler that is refused before the backend has started would break every JAX call.
        jax.devices("cpu")
        for name, symbol in _HANDLERS.items():
            handler = jax.ffi.pycapsule(getattr(library, symbol))
            jax.ffi.register_ffi_target(found.target(name), handler, platform="cpu")
    except (RuntimeError, ValueError) as error:
        return Kernels(None, f"JAX {jax.__version__} refused them: {error}")
    interrupts.watch(library)
    return found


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
