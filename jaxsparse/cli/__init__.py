"""The `jaxsparse` command. JAX is imported only once a subcommand runs."""

import argparse
import sys
from collections.abc import Sequence

import jaxsparse
from jaxsparse.cli import demo, diagnose, info, recover, sweep

__all__ = ["main"]

_COMMANDS = {
    "demo": (demo, "recover an ECG from 400 random measurements"),
    "recover": (recover, "find a sparse x from files of A and y"),
    "diagnose": (diagnose, "describe a matrix, and what it guarantees"),
    "sweep": (sweep, "run Monte Carlo trials over a grid"),
    "info": (info, "show versions, devices, and whether the CPU kernels are in use"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    parser = argparse.ArgumentParser(prog="jaxsparse", description="Sparse recovery in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxsparse {jaxsparse.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=summary))
    arguments = parser.parse_args(argv)

    try:
        return _COMMANDS[arguments.command][0].run(arguments)
    except BrokenPipeError:  # as from `| head`
        return 1
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        message = "; ".join([str(error), *getattr(error, "__notes__", [])])
        print(f"jaxsparse {arguments.command}: {message}", file=sys.stderr)
        return 1
    except RuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        print(f"jaxsparse {arguments.command}: {str(error).splitlines()[0]}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        mend = "; run the same command to carry on" if arguments.command == "sweep" else ""
        print(f"\njaxsparse {arguments.command} was interrupted{mend}", file=sys.stderr)
        return 130
