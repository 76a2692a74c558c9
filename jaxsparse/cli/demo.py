"""`jaxsparse demo`."""

import argparse
from pathlib import Path

__all__: list[str] = []


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=_picture, default="demo.png", help="the PNG to write (%(default)s)"
    )


def run(arguments: argparse.Namespace) -> int:
    from jaxsparse.cli.ecg import show

    show(arguments.output)
    return 0


def _picture(text: str) -> Path:
    path = Path(text)
    if path.suffix.lower() != ".png" or path.is_dir() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"must be a .png file in a folder that exists, not {path}")
    return path
