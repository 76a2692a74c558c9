"""Run the workloads, each contender in its own process, and print Markdown tables."""

import argparse
import os
import subprocess
import sys
from importlib.metadata import version
from importlib.util import find_spec

from benchmarks import commands, convex, dictionaries, options, recovering, tables, training
from benchmarks.accelerators import report as accelerators


def main() -> None:
    races = {
        "many": lambda: tables.race_omp(tables.MANY),
        "trials": lambda: tables.race_omp(tables.TRIALS),
        "large": lambda: tables.race_omp(tables.LARGE),
        "success-rate": tables.race_success_rate,
        "small": lambda: (row for shape in tables.SMALL for row in tables.race_omp(shape, False)),
        "neighbours": lambda: (
            row for shape in tables.NEIGHBOURS for row in tables.race_omp(shape, False)
        ),
        "somp": options.race_somp,
        "thresholding": lambda: tables.race_thresholding(arguments.cr_sparse),
        "basis-pursuit": tables.race_basis_pursuit,
        "noisy-pursuit": convex.race_pursuit,
        "lasso": convex.race_lassos,
    }
    workloads = races | {
        "commands": commands.table,
        "command-options": commands.with_options,
        "new-shapes": tables.new_shapes,
        "solvers": tables.every_solver,
        "photograph": tables.photograph,
        "indexes": tables.indexes,
        "queries": tables.queries,
        "devices": tables.devices,
        "reading": tables.reading,
        "options": lambda: options.table([tables.MANY]),
        "options-nearby": lambda: options.table(options.NEIGHBOURS),
        "recovering": recovering.table,
        "training": training.table,
        "dictionaries": dictionaries.table,
        "compiling": tables.compiling,
        "accelerators": accelerators.table,
        "accelerators-nearby": accelerators.nearby,
        "growth": tables.growth,
        "trial-growth": tables.trial_growth,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=workloads, default=list(workloads))
    parser.add_argument("--cr-sparse", metavar="PYTHON", help="an interpreter that has cr-sparse")
    arguments: argparse.Namespace = parser.parse_args()

    for module in ("celer", "mlxtend", "pylops", "skglm", "sklearn", "spams", "spgl1"):
        if not find_spec(module):
            print(f"Skipping {module}; `pip install '.[bench]'` adds it.", file=sys.stderr)
    if arguments.cr_sparse:
        arguments.cr_sparse = os.path.abspath(arguments.cr_sparse)
    else:
        print("Skipping cr-sparse; docs/speed.md says how to add it.", file=sys.stderr)

    # Asked of another process, since this one must leave the device to the contenders.
    question = [sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind)"]
    device = subprocess.run(question, capture_output=True, text=True, check=True).stdout.strip()
    print(f"JAX {version('jax')} on {device}, with {os.cpu_count()} CPU cores\n")
    if set(arguments.only) & set(races):
        print("| Workload | Ours (ms) | Compile (s) | Peer | Theirs (ms) | Speed-up | Recovered |")
        print("|---|---|---|---|---|---|---|")
    for name, workload in workloads.items():
        if name in arguments.only:
            for row in workload():
                print(row, flush=True)


if __name__ == "__main__":
    main()
