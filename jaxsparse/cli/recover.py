"""`jaxsparse recover`: its flags, and the order of its work."""

import argparse
import json
from pathlib import Path
from typing import Any

from jaxsparse.cli import inputs
from jaxsparse.solvers import K_OR_TOLERANCE, NAMES, WITHOUT_K

__all__: list[str] = []

_OWN_FLAGS = ("k", "atol", "rtol", "lam", "sigma", "max_steps")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = "Find a sparse x with Ax ≈ y. It exits with 1 if a solve fails."
    parser.set_defaults(refuse=parser.error)
    inputs.add_matrix_arguments(parser)
    parser.add_argument(
        "y",
        type=inputs.named_file,
        metavar="Y_FILE",
        help="one signal or many, as in problem.mat:y",
    )
    parser.add_argument(
        "-k", type=int, help="how many atoms to use; by default it is chosen from the data"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="X_FILE",
        help="a .npy, .npz, .mat, .mtx, .csv, .tsv or .txt file for x",
    )
    parser.add_argument(
        "--solver",
        choices=NAMES,
        default="omp",
        metavar="NAME",
        help=f"omp by default, or {', '.join(n for n in NAMES if n != 'omp')}",
    )
    parser.add_argument("--atol", type=float, help="stop at this norm of the residual")
    parser.add_argument("--rtol", type=float, help="or at this share of the norm of y")
    parser.add_argument("--lam", type=float, help="the penalty of lasso")
    parser.add_argument("--sigma", type=float, help="the norm of the noise, for basis_pursuit")
    parser.add_argument("--max-steps", type=int, metavar="N")
    parser.add_argument(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="any other option of the solver, such as step=0.5, nonnegative=true or keep=[0,1]",
    )
    parser.add_argument(
        "--basis", metavar="NAME", help="x is sparse in this basis: dct, or a wavelet such as db4"
    )
    parser.add_argument("--intercept", action="store_true", help="fit a constant offset of y too")
    parser.add_argument(
        "--missing", action="store_true", help="empty cells, NA and NaN in y were not measured"
    )
    parser.add_argument(
        "--ignore-labels", action="store_true", help="pair the rows of A and y by position"
    )
    parser.add_argument("--signals", choices=("columns", "rows"), help="how they lie in a square Y")
    parser.add_argument(
        "--plot",
        type=inputs.picture,
        metavar="PNG",
        help="draw the first x, its fit and the choice of k",
    )
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def run(arguments: argparse.Namespace) -> int:
    options, chooses = _solver_options(arguments)
    from jaxsparse.files.writing import check_target

    if arguments.output:
        check_target(arguments.output)
    for target in filter(None, (arguments.output, arguments.plot)):
        for source, _ in (arguments.A, arguments.y):
            if target.exists() and source.exists() and target.samefile(source):
                raise ValueError(
                    f"{target} is an input, and is never written over; choose another name"
                )
    from jaxsparse.cli.problem import Problem

    problem = Problem.of(arguments)

    from jaxsparse.cli import summary
    from jaxsparse.cli.recovery import Recovery

    found = Recovery.of(
        arguments.solver, problem, options, chooses, arguments.max_size, not arguments.quiet
    )
    written = {}
    if arguments.output:
        written[str(arguments.output)] = found.write(arguments.output)
    if arguments.plot:
        summary.plot(found, arguments.plot)
        written[str(arguments.plot)] = ""
    if arguments.json:
        print(json.dumps(summary.as_dict(found) | {"written": list(written)}))
    else:
        print(
            summary.in_words(found),
            *(f"Wrote {path}{note}" for path, note in written.items()),
            sep="\n",
        )
    found.check()
    return 0


def _solver_options(arguments: argparse.Namespace) -> tuple[dict[str, Any], bool]:
    """Also whether k has to be chosen."""
    solver, flags = arguments.solver, {name: getattr(arguments, name) for name in _OWN_FLAGS}
    options = {key: value for key, value in flags.items() if value is not None}
    options |= arguments.option
    if solver == "lasso" and "lam" not in options:
        arguments.refuse("lasso needs --lam, and takes no -k")
    if solver in WITHOUT_K and "k" in options:
        arguments.refuse(f"{solver} takes no -k")
    stops_itself = solver == "stomp" or "nonnegative" in options
    by_tolerance = solver in K_OR_TOLERANCE and (stops_itself or {"atol", "rtol"} & set(options))
    chooses = not (solver in WITHOUT_K or "k" in options or by_tolerance)
    if chooses and (solver == "somp" or "groups" in options or options.get("joint")):
        arguments.refuse("k is chosen only for single atoms of one signal; pass -k")
    return options, chooses


def _option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"must be KEY=VALUE, not {text}")
    key = key.strip().replace("-", "_")
    try:
        return key, json.loads(value.lower())
    except ValueError:
        return key, value
