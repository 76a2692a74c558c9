"""Ctrl-C inside a compiled program. `src/interrupts.h` is the other side."""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_libraries: list[ctypes.CDLL] = []


def watch(library: ctypes.CDLL) -> None:
    """From now on, a signal that means KeyboardInterrupt ends the library's running programs."""
    if any(known._handle == library._handle for known in _libraries):
        return
    _libraries.append(library)
    reading, writing = os.pipe()
    os.set_blocking(writing, False)

    def confirm_signals() -> None:
        while os.read(reading, 1):
            # Under a handler of the user's own, such as one that saves and goes on, solves finish.
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                library.jaxsparse_confirm_signals()

    threading.Thread(target=confirm_signals, name="jaxsparse Ctrl-C", daemon=True).start()
    library.jaxsparse_report_signals_to(
        writing, ctypes.c_size_t(threading.main_thread().ident or 0)
    )


@contextmanager
def interrupting() -> Iterator[None]:
    """Within this, every solve that runs in the process ends at once with an error."""
    libraries = list(_libraries)
    for library in libraries:
        library.jaxsparse_hold_interrupt(1)
    try:
        yield
    finally:
        for library in libraries:
            library.jaxsparse_hold_interrupt(-1)
