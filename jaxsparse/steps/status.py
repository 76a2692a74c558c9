"""Why a solver stops."""

import enum


class Status(enum.IntEnum):
    """Why a solver stopped. `docs/details.md` says which is reported where several apply."""

    INVALID_K = 0
    NONFINITE = 1
    CONVERGED = 2
    DIVERGED = 3
    SPARSITY_REACHED = 4
    STATIONARY = 5
    MAX_STEPS = 6
    INVALID_INPUT = 7
    INACCURATE = 8

    @property
    def message(self) -> str:
        """The status in words, with the mend where there is one."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.INVALID_K: "k lies outside 0 to max_k; raise max_k or mend k",
    Status.NONFINITE: "the input holds NaN or Inf, or x overflows; mend or rescale the input",
    Status.CONVERGED: "the residual met the tolerance",
    Status.DIVERGED: "the residual blew up; lower step, or use a solver that adapts it",
    Status.SPARSITY_REACHED: "the support is full",
    Status.STATIONARY: "further steps would not improve the fit",
    Status.MAX_STEPS: "the solver ran out of steps; raise max_steps",
    Status.INVALID_INPUT: "a traced value is out of range; call without jit or vmap to see which",
    Status.INACCURATE: (
        "rounding or an inner limit spoiled the answer, or it is not what the solver promises; use "
        "float64, rescale A, y or step, pass an operator as its matrix, on columns that are much "
        "alike use ols or lasso, raise a sigma that no x can meet, or drop whiten if it "
        "amplified the noise"
    ),
}
FINISHED = (Status.CONVERGED, Status.SPARSITY_REACHED, Status.STATIONARY)
"""The statuses that are `ok`."""

RUNNING = Status.MAX_STEPS
"""The verdict of an algorithm that would go on, and so the status if nothing else applies."""
