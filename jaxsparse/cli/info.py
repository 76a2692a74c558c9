"""`jaxsparse info`."""

import argparse
import platform
from collections import Counter
from importlib.metadata import version

__all__: list[str] = []


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = "Show what to put in a bug report."


def run(arguments: argparse.Namespace) -> int:
    import jax

    from jaxsparse.basics.devices import cores
    from jaxsparse.engine.kernels import usable_kernels

    kernels = usable_kernels()
    devices = Counter(device.device_kind for device in jax.devices())
    lines = {name: version(name) for name in ("jaxsparse", "jax", "jaxlib", "equinox", "numpy")}
    lines |= {
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "devices": ", ".join(f"{count} {kind}" for kind, count in devices.items()),
        "cores": str(cores()),
        "kernels": f"in use ({kernels.variant})" if kernels else f"off: {kernels.reason}",
        "cache": jax.config.values["jax_compilation_cache_dir"] or "none",
    }
    for name, text in lines.items():
        print(f"{name:<11}{text}")
    return 0
