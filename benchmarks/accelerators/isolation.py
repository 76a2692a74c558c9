"""Running the compilers apart from the user's environment, and off the network.

Wherever libtpu can be imported, JAX looks for a cloud's metadata server. So the compilers get a
folder of their own, which only a process in an empty network namespace puts on its path.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.metadata import requires, version
from pathlib import Path
from typing import Any

_NO_NETWORK = ["unshare", "--map-root-user", "--net"]
_SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_COMPILATION_CACHE": "0",
    "JAX_ENABLE_X64": "0",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_LOG_DIR": "disabled",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
}


def obstacle() -> str | None:
    """Why the compilers cannot be run safely here, if they cannot."""
    if shutil.which("unshare") and not subprocess.call([*_NO_NETWORK, "true"]):
        return None
    return "the compilers need an empty network namespace, which `unshare` cannot make here"


def compiled(platform: str, shape: Sequence[int], cases: Sequence[str]) -> Iterator[dict[str, Any]]:
    """The figures of each case, as `worker.py` prints them."""
    folder = _compilers()
    flags = f"--xla_gpu_cuda_data_dir={folder}/nvidia/cuda_nvcc --xla_gpu_autotune_level=0"
    worker = [sys.executable, "-m", "benchmarks.accelerators.worker", str(folder), platform]
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            [*_NO_NETWORK, *worker, json.dumps(shape), *cases],
            env={**os.environ, **_SETTINGS, "XLA_FLAGS": flags},
            cwd=Path(__file__).parents[2],
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        ) as process,
    ):
        yield from map(json.loads, process.stdout or ())
        if process.wait():
            log.seek(0)
            raise RuntimeError(f"compiling for {platform} failed:\n{log.read()[-4000:]}")


@cache
def _compilers() -> Path:
    """Their folder, into which the first call installs 1.3 GB."""
    jaxlib = version("jaxlib")
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = home / "jaxsparse-compilers" / jaxlib
    if not folder.exists():
        (libtpu,) = {r.partition(";")[0] for r in requires("jax") or () if r.startswith("libtpu")}
        cuda = [f"jax-cuda12-{part}=={jaxlib}" for part in ("plugin", "pjrt")]
        print(f"Installing the compilers into {folder}", file=sys.stderr)
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-compile"]
            packages = [libtpu, *cuda, "nvidia-cuda-nvcc-cu12"]
            subprocess.run([*pip, "--target", f"{scratch}/all", *packages], check=True)
            os.rename(f"{scratch}/all", folder)
    return folder
