"""How far a training run has come, and the file from which it goes on."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsparse.basics.archives import Archive

_ARCHIVE = Archive("checkpoint", version=1)
_PROBE_TOLERANCE = 1e-3


@dataclass
class Progress:
    learning: Any  # the part of the model that learns
    best: Any  # the same, as it was at the best validation
    optimizer_state: Any
    constant_step: float | None = None
    losses: list[float] = field(default_factory=list)
    scores: dict[int, float] = field(default_factory=dict)  # on validation data, by step

    @property
    def best_step(self) -> int:
        return min(self.scores, key=self.scores.__getitem__)

    @property
    def trees(self) -> tuple[Any, Any, Any]:
        return self.learning, self.best, self.optimizer_state


class Checkpoint:
    """No other call may take the file for its own.

    `run` holds the arguments that can be compared. `probe` holds the results of a few steps, which
    stand for those that are code.
    """

    def __init__(self, path: Path, run: dict[str, Any], probe: list[float]) -> None:
        self.path, self.run, self.probe = path, run, probe

    def write(self, progress: Progress) -> None:
        header = {
            "run": self.run,
            "probe": self.probe,
            "constant_step": progress.constant_step,
            "losses": progress.losses,
            "scores": list(progress.scores.items()),
        }
        leaves = jax.tree.leaves(progress.trees)
        _ARCHIVE.write(self.path, header, {str(i): leaf for i, leaf in enumerate(leaves)})

    def read(self, like: Progress) -> Progress:
        header, arrays = _ARCHIVE.read(self.path)
        leaves, structure = jax.tree.flatten(like.trees)
        found = [(array.shape, array.dtype) for array in arrays.values()]
        fits = found == [(leaf.shape, leaf.dtype) for leaf in map(jnp.asarray, leaves)]
        try:
            differing = [key for key, value in self.run.items() if header["run"][key] != value]
            fits &= np.allclose(header["probe"], self.probe, _PROBE_TOLERANCE, 0, equal_nan=True)
            scores = {int(step): float(score) for step, score in header["scores"]}
            numbers = header["constant_step"], list(map(float, header["losses"])), scores
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{self.path} is damaged: its header is not whole ({error})") from None
        if differing or not fits:
            what = " and ".join(differing) or "model, loss or optimizer"
            raise ValueError(
                f"{self.path} is from a run that differs in its {what}; repeat that call to go on "
                "with it, or pass another path"
            )
        learning, best, state = jax.tree.unflatten(structure, map(jnp.asarray, arrays.values()))
        return Progress(learning, best, state, *numbers)


def digest(tree: Any) -> str:
    """Of the arrays in a pytree."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(eqx.filter(tree, eqx.is_array)):
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        total.update(repr(array.shape).encode() + array.tobytes())
    return total.hexdigest()[:16]
