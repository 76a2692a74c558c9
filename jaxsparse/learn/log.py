"""How training went."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Log:
    """How training went. `js.plot.training` draws it.

    The default loss is in dB: the NMSE of x, or of Ax where there is only y.

    Attributes:
        loss: That of each step's batch; NaN where the batch was skipped.
        validation_steps: After how many steps the model was validated. 0 is the tuned start.
        validation_loss: The loss at each of those.
        best_step: Which of those was returned.
        constant_step: The best step size common to all layers, or None if it was not sought.
        in_db: Whether the loss is the default one.
    """

    loss: NDArray[np.floating]
    validation_steps: NDArray[np.integer]
    validation_loss: NDArray[np.floating]
    best_step: int
    constant_step: float | None
    in_db: bool = True

    @property
    def skipped(self) -> int:
        return int(np.isnan(self.loss).sum())

    def __str__(self) -> str:
        start, best = self.validation_loss[0], self.validation_loss.min()
        return (
            f"Validation loss {shown(start, self.in_db)} at the start, and "
            f"{shown(best, self.in_db)} after step {self.best_step} of {len(self.loss)}; "
            f"{self.skipped} batches skipped"
        )


def shown(loss: float, in_db: bool) -> str:
    return f"{loss:.1f} dB" if in_db else f"{loss:.4g}"
