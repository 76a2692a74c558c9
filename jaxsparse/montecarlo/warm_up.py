"""Importing this loads all that drawing a sweep's figures needs, and no JAX."""

import gc
import io
import signal

signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command itself reports Ctrl-C
gc.disable()

from matplotlib.figure import Figure  # noqa: E402

from jaxsparse.montecarlo import figures, report  # noqa: E402, F401

_figure = Figure(figsize=(1, 1))
_figure.text(0, 0, "0")
for _format in ("png", "pdf"):  # which loads their writers and the font
    _figure.savefig(io.BytesIO(), format=_format)
gc.freeze()
gc.enable()
