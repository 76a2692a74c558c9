"""Run an experiment, and write its figure and its table."""

import argparse
import sys
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from experiments.study import Study

NAMES = (
    "ompr_phase",
    "ompr_noise",
    "romp_recovery",
    "romp_iterations",
    "omp_measurements",
    "convergence",
    "l1_phase",
    "comparison",
    "recovering",
    "learning",
    "networks",
    "fourier",
    "dictionary",
    "image",
    "ecg",
    "trend",
    "ompr_hash",
    "accelerated_images",
    "accelerated_trends",
)
FILES = {
    "matrix": ("A", ["learning", "networks"]),
    "signals": ("test signals as columns", ["learning", "networks"]),
    "data": (
        "your own image, recording or prices",
        ["image", "ecg", "trend", "accelerated_trends"],
    ),
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("name", nargs="?", choices=NAMES, metavar="NAME", help="none lists them")
    parser.add_argument("--full", action="store_true", help="the paper's size, not a minute's")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="(results/NAME[-full])")
    for flag, (content, takers) in FILES.items():
        text = f"{content}, for {', '.join(takers)}"
        parser.add_argument(f"--{flag}", type=Path, metavar="FILE", help=text)
    arguments = parser.parse_args()
    if arguments.name is None:
        for name in NAMES:
            print(f"{name:<18}{import_module(f'experiments.{name}').__doc__}")
        return 0
    files = {flag: getattr(arguments, flag) for flag in FILES if getattr(arguments, flag)}
    for flag in files:
        if arguments.name not in FILES[flag][1]:
            parser.error(f"--{flag} is only for {', '.join(FILES[flag][1])}")

    folder = arguments.output or Path("results", arguments.name + "-full" * arguments.full)
    try:
        study = Study.load(arguments.name, folder, arguments.full)
        study = replace(study, files=files)
        study.publish(*import_module(f"experiments.{arguments.name}").run(study))
    except (OSError, ValueError) as error:
        print(f"{arguments.name}: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
