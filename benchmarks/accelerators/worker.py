"""Compile some cases, and print the figures of each as a line of JSON. `isolation.py` starts it."""

import json
import os
import socket
import sys
import time

# The published figures of an A100 with 40 GB.
_A100 = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 40 * 2**30,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def main(folder: str, platform: str, shape: str, *names: str) -> None:
    interfaces = [name for _, name in socket.if_nameindex()]
    if interfaces != ["lo"] or os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
        sys.exit("libtpu must not reach a network; run `python -m benchmarks --only accelerators`")
    sys.path.insert(0, folder)

    import jax
    from jax.experimental.topologies import get_topology_desc

    from benchmarks.accelerators import cases, programs
    from benchmarks.problems import Shape

    jax.devices()  # loads the compilers
    if platform == "tpu":
        topology = get_topology_desc("v5e:2x2", "tpu")
    else:
        fields = " ".join(f"{name}: {value}" for name, value in _A100.items())
        config = f'platform_name: "CUDA" gpu_device_info {{ {fields} }}'
        topology = get_topology_desc("a100", "cuda", target_config=config, topology="1x1x1")
    for name in names:
        jax.clear_caches()
        start = time.process_time()
        program = cases.compiled(name, Shape(*json.loads(shape)), topology.devices)
        figures = {"name": name, "seconds": time.process_time() - start}
        figures["scratch"] = program.memory_analysis().temp_size_in_bytes
        print(json.dumps(figures | vars(programs.step_of(program.as_text()))), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
