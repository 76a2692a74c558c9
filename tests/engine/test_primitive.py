"""Which form a solve takes, and what happens where the kernels cannot be had."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import problem

import jaxsparse as js
from jaxsparse.basics import primitives
from jaxsparse.cli import main
from jaxsparse.native import calls, loader
from jaxsparse.solvers.omp import OMP

A, X, YS = problem(24, 40, 2, batch=(3,))
KERNEL = "jaxsparse_solve_"


def program(function, *arguments, platform="cpu"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def solve(A, y, k=2):
    return js.omp(A, y, k, max_k=3).x


@pytest.mark.parametrize(
    "function",
    [
        solve,
        jax.vmap(solve, (None, 0)),
        lambda A, ys: jax.lax.map(partial(solve, A), ys),
        lambda A, ys: jax.vmap(lambda k: jax.vmap(lambda a: solve(a * A, ys, k))(ys[0]))(
            jnp.arange(3)
        ),
        jax.grad(lambda A, ys: solve(A, ys).sum()),
        jax.checkpoint(solve),
    ],
    ids=["plain", "vmap", "scan", "nested vmap", "grad", "checkpoint"],
)
def test_one_kernel_call_serves_any_transformation(function, kernels, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(OMP, "step", None)  # the definition is not even traced
        assert program(function, A, YS).count(f"@{KERNEL}") == 1
        found = jax.jit(function)(A, YS)
    monkeypatch.setenv("JAXSPARSE_NATIVE", "0")
    jax.clear_caches()
    assert KERNEL not in program(function, A, YS)
    np.testing.assert_allclose(found, jax.jit(function)(A, YS), atol=1e-4, rtol=1e-4)
    jax.clear_caches()


def test_everything_else_gets_the_definition(kernels):
    def has_kernel(function, platform="cpu"):
        return KERNEL in program(function, A, YS, platform=platform)

    assert has_kernel(js.tuned_two_stage)
    assert not any(has_kernel(solve, platform) for platform in ("cuda", "tpu"))
    assert not has_kernel(lambda A, y: solve(js.operators.as_operator(A), y))
    assert KERNEL not in jax.export.export(jax.jit(solve))(A, YS).mlir_module()
    assert has_kernel(solve)


def test_a_subclass_does_not_inherit_a_kernel(kernels):
    class Own(OMP):
        pass

    assert KERNEL in program(js.extend.solver(OMP), A, YS)
    assert KERNEL not in program(js.extend.solver(Own), A, YS)


@pytest.mark.parametrize("inner", [(0, None, None), (None, 1, None), (None, None, 0)], ids=str)
@pytest.mark.parametrize("outer", [(2, None, 0), (None, 0, 0), (2, 0, None)], ids=str)
def test_vmap_over_any_axes(outer, inner, both_paths):
    rng = np.random.default_rng(0)
    arrays = [rng.standard_normal(s) for s in [(2, 3, 6, 9), (2, 3, 6)]] + [
        rng.integers(4, size=(2, 3))
    ]
    for i in range(3):  # make each the same along the axes that it is not mapped over
        arrays[i] = arrays[i][:, :1] if inner[i] is None else arrays[i]
        arrays[i] = arrays[i][:1] if outer[i] is None else arrays[i]
    full = [np.broadcast_to(a, (2, 3, *a.shape[2:])) for a in arrays]
    expected = [[solve(*(a[i, j] for a in full)) for j in range(3)] for i in range(2)]

    def placed(array, outer, inner):
        rows = [row[0] if inner is None else np.moveaxis(row, 0, inner) for row in array]
        return rows[0] if outer is None else np.stack(rows, outer)

    found = jax.vmap(jax.vmap(solve, inner), outer)(*map(placed, arrays, outer, inner))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_empty_axes(both_paths):
    assert jax.vmap(solve, (0, None))(np.zeros((0, 24, 40)), YS).shape == (0, 3, 40)
    assert jax.vmap(solve, (0, None))(A[None], YS[:0]).shape == (1, 0, 40)


def test_without_jit_the_definition_runs_step_by_step():
    with jax.disable_jit():
        np.testing.assert_allclose(solve(A, YS[0]), X[0], atol=1e-5)


def test_calls_from_many_threads(kernels):
    B, x, ys = problem(128, 700, 3, batch=(200,))
    with ThreadPoolExecutor(8) as pool:
        for found in pool.map(lambda size: solve(B, ys[:size], 3), [1, 20, 200] * 8):
            np.testing.assert_allclose(found, x[: len(found)], atol=1e-4)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": YS[None, :, :-1]}, "this y"),
        ({"y": YS[None].astype(np.complex64)}, "this y"),
        ({"A": A[None]}, "this A"),
        ({"x0": YS[None]}, "this x0"),
        ({"signals": 4}, "this y"),
        ({"max_k": 25}, "this max_k"),
        ({"l": -1}, "this l"),
        ({"method": "lasso", "channels": 2}, "this block"),
        ({"group_count": 3}, "this groups"),
        ({"observed": np.ones((1, 2, 1), bool)}, "this observed"),
        ({"method": "other"}, "no kernel"),
    ],
)
def test_a_wrong_call_of_a_kernel_is_an_error(change, words, kernels):
    given = {"A": A[None, None], "y": YS[None], "k": np.ones((1, 1), np.int32), "max_k": 2} | change
    shape = calls.Shape(1, given.get("signals", 3), *A.shape, given.get("channels", 1), slots=2)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=words):
        jax.block_until_ready(calls.solve(kernels, given.get("method", "omp"), shape, given))


@pytest.mark.skipif(sys.platform != "linux" or "LD_PRELOAD" in os.environ, reason="limits memory")
def test_a_failed_allocation_is_an_error(kernels):
    script = """if True:
        import re, resource, jax, numpy as np, jaxsparse as js
        A, ys = jax.device_put((np.ones((2, 6000, 6000), "f"), np.ones((2, 6000), "f")))
        solve = jax.jit(jax.vmap(lambda A, y, k: js.cosamp(A, y, k, max_k=6000, max_steps=0).ok))
        solve(A, ys, np.array([1, 1])).block_until_ready()
        used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**26, -1))
        try:
            solve(A, ys, np.array([6000, 6000])).block_until_ready()
        except Exception as error:
            print(error)
        print(solve(A, ys, np.array([1, 1])).shape)
    """
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "RESOURCE_EXHAUSTED: out of memory" in done.stdout and "(2,)" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("devices", ["1", "2"])
def test_ctrl_c_ends_a_sweep_inside_a_kernel(devices, kernels, tmp_path):
    (tmp_path / "endless.toml").write_text(
        'solvers = [{ name = "iht", step = 1e-12, max_steps = 2000000000 }]\n'
        'm = 200\nn = 400\nk = 100\ntrials = 4\ndtype = "float64"\n'
    )
    script = """if True:
        import signal, sys, jaxsparse.cli
        signal.signal(signal.SIGINT, signal.default_int_handler)  # which a shell's `&` takes away
        sys.exit(jaxsparse.cli.main(["sweep", "endless.toml", "-o", "out", *sys.argv[1:]]))
    """
    command = [sys.executable, "-c", script, "--cpu-devices", devices]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        try:
            shown = b""
            while b"compiling" not in shown:
                shown += process.stderr.read1()
                assert process.poll() is None
            time.sleep(3)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()


@pytest.fixture
def fresh_loader(monkeypatch):
    monkeypatch.setenv("JAXSPARSE_NATIVE", "1")
    loader.kernels.cache_clear()
    yield
    loader.kernels.cache_clear()
    jax.clear_caches()


def refuse(*arguments, **options):
    raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: the handler is too old")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("off", "JAXSPARSE_NATIVE=0"),
        ("missing", "not built; install jaxsparse again"),
        ("damaged", "kernels_portable.so"),
        ("stale", "other sources"),
        ("refused", "refused them: INVALID_ARGUMENT"),
        ("exports", "does not tell when it exports"),
    ],
)
def test_without_kernels_calls_work_and_info_says_why(
    fault, words, kernels, fresh_loader, monkeypatch, tmp_path, capsys
):
    if fault == "off":
        monkeypatch.setenv("JAXSPARSE_NATIVE", "0")
    if fault in ("missing", "damaged"):
        monkeypatch.setattr(loader, "_folders", lambda: [tmp_path])
    if fault == "damaged":
        shutil.copy(__file__, tmp_path / "kernels_portable.so")
    if fault == "stale":
        monkeypatch.setattr(loader, "_digest_of_sources", lambda: "changed")
    if fault == "refused":
        monkeypatch.setattr(jax.ffi, "register_ffi_target", refuse)
    if fault == "exports":
        monkeypatch.setattr(primitives, "SHOWS_EXPORTS", False)
    assert main(["info"]) == 0 and words in capsys.readouterr().out
    jax.clear_caches()
    assert KERNEL not in program(solve, A, YS)
    np.testing.assert_allclose(solve(A, YS), X, atol=1e-5)


@pytest.mark.parametrize("avx2", ["missing", "damaged"])
def test_the_portable_kernels_serve_without_the_others(avx2, kernels, fresh_loader, monkeypatch):
    opened = loader._opened

    def only_portable(variant):
        if variant != "portable":
            raise FileNotFoundError if avx2 == "missing" else AttributeError
        return opened(variant)

    monkeypatch.setattr(loader, "_opened", only_portable)
    assert loader.kernels("1").variant == "portable"
    np.testing.assert_allclose(solve(A, YS), X, atol=1e-5)


def test_info_names_the_kernels_and_a_bad_setting(kernels, monkeypatch, capsys):
    assert main(["info"]) == 0 and f"in use ({kernels.variant})" in capsys.readouterr().out
    monkeypatch.setenv("JAXSPARSE_NATIVE", "off")
    assert main(["info"]) == 1 and "must be 0, 1 or portable" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="sets the cache folder as Linux has it")
@pytest.mark.parametrize("writable", [True, False])
def test_the_command_line_keeps_programs_where_it_can(writable, tmp_path):
    np.savez(tmp_path / "problem.npz", A=A, y=YS[0])
    if not writable:
        (tmp_path / "cache").touch()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    command = "-m jaxsparse recover problem.npz:A problem.npz:y -k 2 --solver stomp -o x.npy"
    for _ in range(1 + writable):
        run = partial(
            subprocess.run, cwd=tmp_path, env=environment, capture_output=True, check=True
        )
        assert run([sys.executable, *command.split()]).stderr == b""
        np.testing.assert_allclose(np.load(tmp_path / "x.npy"), X[0], atol=1e-4)
    assert any(tmp_path.glob("cache/jaxsparse/*")) == writable
