"""`jaxsparse demo`."""

import argparse

from jaxsparse.cli.inputs import picture

__all__: list[str] = []


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=picture, default="demo.png", help="the PNG to write (%(default)s)"
    )


def run(arguments: argparse.Namespace) -> int:
    from jaxsparse.cli.ecg import show

    show(arguments.output)
    return 0
