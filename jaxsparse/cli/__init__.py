"""The `jaxsparse` command. JAX is imported only once a subcommand runs."""

import argparse
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import jaxsparse

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    parser = argparse.ArgumentParser(prog="jaxsparse", description="Sparse recovery in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxsparse {jaxsparse.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="recover an ECG from 400 random measurements")
    demo.add_argument(
        "-o", "--output", type=Path, default="demo.png", help="the PNG to write (%(default)s)"
    )
    output = parser.parse_args(argv).output
    if output.suffix.lower() != ".png" or output.is_dir() or not output.parent.is_dir():
        demo.error(f"--output must be a .png file in a folder that exists, but is {output}")
    if not (find_spec("pywt") and find_spec("matplotlib")):
        print(
            "jaxsparse demo needs PyWavelets and Matplotlib: "
            "run `pip install '.[demo]'` in a clone of jaxsparse",
            file=sys.stderr,
        )
        return 1

    from jaxsparse.cli.demo import run

    try:
        run(output)
    except OSError as error:
        print(f"jaxsparse demo cannot write {output}: {error.strerror}", file=sys.stderr)
        return 1
    return 0
