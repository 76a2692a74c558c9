"""`tune` must recover more than the default, and never less."""

import json

import jax
import numpy as np
import pytest

import jaxsparse as js
from jaxsparse import montecarlo as mc
from jaxsparse.learn import tune

KEY = jax.random.key(0)


def test_it_gains_on_other_trials_and_its_keywords_go_anywhere(kernels, tmp_path, capsys):
    options = tune(js.htp, KEY, 40, 80, 18, signal="gaussian", trials=1024, max_steps=60)
    assert "95% interval" in capsys.readouterr().err and options.gain.low > 0
    assert json.loads(json.dumps(options)).keys() == {"step", "momentum", "max_steps"}
    solvers = [{"name": "htp", **options}, {"name": "htp", "max_steps": 60}]
    config = {"solvers": solvers, "m": 40, "n": 80, "k": 18, "signal": "gaussian", "trials": 400}
    tuned, default = mc.sweep(config | {"seed": 1}, tmp_path, progress=False)
    gain = mc.paired_difference(tuned, default)
    assert gain.low > 0.1 and gain.low < options.gain.high and options.gain.low < gain.high


def test_with_nothing_to_gain_it_returns_the_default(kernels):
    options = tune("ompr", KEY, 12, 12, 3, matrix=np.eye(12), trials=1, progress=False, l=2)
    assert options == {"l": 2, "step": 1, "momentum": 0} and options.rate == 1
    hopeless = tune(js.iht, KEY, 12, 12, 3, matrix=np.eye(12), snr_db=0, trials=1, progress=False)
    assert hopeless == {} and hopeless.rate == hopeless.gain.value == 0


def test_with_blocks_k_counts_atoms_as_in_a_sweep():
    blocks = {"name": "blocks", "block_size": 4}
    call = {"matrix": np.eye(8), "signal": blocks, "trials": 1, "progress": False}
    # There are only two groups, so the solver would refuse k = 4.
    assert tune(js.htp, KEY, 8, 8, 4, groups=4, **call).rate == 1


@pytest.mark.parametrize(
    ("solver", "options", "words"),
    [
        (js.omp, {}, "not 'omp'"),
        (js.htp, {"step": 1}, "finds step"),
        (js.ompr, {"l": 0}, "l = 0"),
        (js.htp, {"max_k": 1}, "max_k"),
    ],
)
def test_errors_name_the_cause(solver, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        tune(solver, KEY, 10, 20, 2, **options)
