"""The `jaxsparse` command. JAX is imported only once a subcommand runs."""

import argparse
import sys
from collections.abc import Sequence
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
    sweep = commands.add_parser(
        "sweep",
        help="run Monte Carlo trials over a grid",
        description="Run Monte Carlo trials over a grid. Run it again to resume.",
    )
    sweep.add_argument("config", type=Path, metavar="CONFIG", help="a TOML file")
    sweep.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for results"
    )
    sweep.add_argument("--chunk-size", type=int, metavar="N", help="the most trials to run at once")
    sweep.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    arguments = parser.parse_args(argv)

    try:
        if arguments.command == "demo":
            _demo(demo, arguments.output)
        else:
            _sweep(arguments)
    except (OSError, TypeError, ValueError) as error:
        print(f"jaxsparse {arguments.command}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        mend = "; run the same command to carry on" if arguments.command == "sweep" else ""
        print(f"\njaxsparse {arguments.command} was interrupted{mend}", file=sys.stderr)
        return 130
    return 0


def _demo(parser: argparse.ArgumentParser, output: Path) -> None:
    if output.suffix.lower() != ".png" or output.is_dir() or not output.parent.is_dir():
        parser.error(f"--output must be a .png file in a folder that exists, but is {output}")
    from jaxsparse.cli.demo import run

    run(output)


def _sweep(arguments: argparse.Namespace) -> None:
    rows = jaxsparse.montecarlo.sweep(
        arguments.config,
        arguments.output,
        chunk_size=arguments.chunk_size,
        progress=not arguments.quiet,
    )
    solves = sum(row.trials for row in rows)
    print(f"{len(rows)} rows from {solves} solves: {arguments.output / 'results.csv'}")
    for picture in sorted(arguments.output.glob("*.png")):
        print(picture)
