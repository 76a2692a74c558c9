import gc
import os
import sys
from contextlib import contextmanager, nullcontext

import jax
import pytest

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers share one GPU
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", "")  # keep commands out of the user's cache
jax.config.update("jax_numpy_rank_promotion", "raise")
# Nearly all the time goes into compiling. The benchmark checks the answers of optimised code.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
gc.set_threshold(50_000)  # tracing makes many small objects
if jax.__version_info__[:2] == (0, 10):  # three times faster to compile; later releases lack it
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        + os.environ.get("XLA_FLAGS", "")
    )


def pytest_addoption(parser):
    parser.addoption(
        "--as-on-a-tpu", action="store_true", help="run the definition as a TPU would, on the CPU"
    )


def pytest_configure(config):
    """Workers, and later runs, share what has been compiled. `--cache-clear` starts afresh."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def kernels():
    from jaxsparse.engine.kernels import usable_kernels

    found = usable_kernels()
    if not found or jax.default_backend() != "cpu":
        pytest.skip(f"no kernels: {found.reason or 'this is not a CPU'}")
    return found


@pytest.fixture
def as_on_a_tpu():
    with imitating_a_tpu():
        yield


@pytest.fixture(autouse=True, scope="session")
def everything_as_on_a_tpu(request):
    with imitating_a_tpu() if request.config.getoption("--as-on-a-tpu", False) else nullcontext():
        yield


@contextmanager
def imitating_a_tpu():
    """Its layout of a batch, even of a small one, and its forms of sorts and scatters."""
    from jaxsparse.engine import plan

    choose = jax.lax.platform_dependent

    def for_a_tpu(*arguments, default=None, **branches):
        if sys._getframe(1).f_globals["__name__"].startswith("jaxsparse.steps"):
            return branches.get("tpu", default)(*arguments)
        return choose(*arguments, default=default, **branches)

    def plan_for(work):
        return plan.plan_for(work._replace(on_cpu=False))

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXSPARSE_NATIVE", "0")
        patch.setattr(jax.lax, "platform_dependent", for_a_tpu)
        patch.setattr(plan, "BLOCK", 8)
        patch.setattr("jaxsparse.engine.lowering.plan_for", plan_for)
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.fixture(params=["kernel", "definition"])
def both_paths(request, monkeypatch):
    if request.param == "kernel":
        request.getfixturevalue("kernels")
    else:
        monkeypatch.setenv("JAXSPARSE_NATIVE", "0")


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of them in one process would exhaust its memory maps."""
    yield
    jax.clear_caches()


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
