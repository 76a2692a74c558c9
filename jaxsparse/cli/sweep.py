"""`jaxsparse sweep`, on one host or many."""

import argparse
import os
import sys
from pathlib import Path

import jaxsparse

__all__: list[str] = []

_HEARTBEAT_SECONDS = 30  # after which a silent process counts as lost


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = "Run Monte Carlo trials over a grid. Run it again to resume or grow it."
    parser.add_argument("config", type=Path, metavar="CONFIG", help="a TOML file")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="the folder for results")
    parser.add_argument(
        "--dry-run", action="store_true", help="only count the solves, and estimate their time"
    )
    parser.add_argument(
        "--resume-changed", action="store_true", help="keep the trials of code that has changed"
    )
    parser.add_argument(
        "--chunk-size", type=int, metavar="N", help="the most trials to run at once on a device"
    )
    parser.add_argument("--cpu-devices", type=int, metavar="N", help="split the CPU into N devices")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    hosts = parser.add_argument_group(
        "many hosts", "Start the same command once for each process. Under srun these are found."
    )
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    hosts.add_argument("--num-processes", type=int, metavar="N")
    hosts.add_argument("--process-id", type=int, metavar="I", help="from 0, which writes results")


def run(arguments: argparse.Namespace) -> int:
    _check_flags(arguments)
    import jax

    if arguments.cpu_devices is not None:
        jax.config.update("jax_num_cpu_devices", arguments.cpu_devices)
    if arguments.dry_run:
        options = {"resume_changed": arguments.resume_changed}
        print(jaxsparse.montecarlo.forecast(arguments.config, arguments.output, **options))
        return 0
    if arguments.coordinator or _under_srun():
        jax.distributed.initialize(
            arguments.coordinator,
            arguments.num_processes,
            arguments.process_id,
            coordinator_bind_address=arguments.coordinator,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )
    try:
        rows = jaxsparse.montecarlo.sweep(
            arguments.config,
            arguments.output,
            chunk_size=arguments.chunk_size,
            progress=not arguments.quiet,
            resume_changed=arguments.resume_changed,
        )
    except (Exception, KeyboardInterrupt) as error:
        if not jax.distributed.is_initialized():
            raise
        print(f"jaxsparse sweep: {str(error) or 'interrupted'}", file=sys.stderr, flush=True)
        os._exit(1)  # an orderly exit would wait for the other processes, and they for us
    if jax.process_index() == 0:
        solves, count = sum(row.trials for row in rows), jax.device_count()
        devices = f"{count} {jax.devices()[0].device_kind} device" + "s" * (count > 1)
        table = arguments.output / "results.csv"
        print(f"{len(rows)} rows from {solves} solves on {devices}: {table}")
        for picture in sorted(arguments.output.glob("*.png")):
            print(picture)
    return 0


def _under_srun() -> bool:
    return "SLURM_STEP_NODELIST" in os.environ and os.environ.get("SLURM_NTASKS", "1") != "1"


def _check_flags(arguments: argparse.Namespace) -> None:
    address, count, number = arguments.coordinator, arguments.num_processes, arguments.process_id
    if arguments.output is None and not arguments.dry_run:
        raise ValueError("give the folder for results with -o, or pass --dry-run")
    if arguments.cpu_devices is not None and arguments.cpu_devices < 1:
        raise ValueError(f"--cpu-devices must be at least 1, but is {arguments.cpu_devices}")
    if 0 < [address, count, number].count(None) < 3 and not _under_srun():
        raise ValueError("--coordinator, --num-processes and --process-id go together")
    if address is not None and not address.rpartition(":")[2].isdigit():
        raise ValueError(f"--coordinator must be HOST:PORT, but is {address}")
    if count is not None and number is not None and not 0 <= number < count:
        raise ValueError(f"--process-id must be from 0 to {count - 1}, but is {number}")
