"""One solver on one kind of problem."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxsparse.ensembles.sources import Source
from jaxsparse.montecarlo.entrants import Entrant


@dataclass(frozen=True)
class Cell:
    """The settings of one kind of problem."""

    m: int
    n: int
    k: int
    solver_k: int | None
    matrix: Source
    signal: Source
    p: float | None
    noise: Source
    snr_db: float | None

    @property
    def calls_user(self) -> bool:
        return bool(self.matrix.function or self.signal.function)

    @property
    def signal_kind(self) -> tuple[Source, Source, int | None]:
        """What a program that draws signals fixes: a user's function is given a static k."""
        return self.signal, self.noise, self.k if self.signal.function else None


class Task(NamedTuple):
    entrant: Entrant
    cell: Cell

    @property
    def k(self) -> int:
        """The k that the solver is given."""
        return self.cell.solver_k or self.cell.k

    def settings(self, seed: int) -> dict[str, Any]:
        """Those of its `Row`."""
        sources = {key: v for key, v in vars(self.cell).items() if isinstance(v, Source)}
        names = {key: source.name for key, source in sources.items()}
        settings = {"solver": self.entrant.label, **vars(self.cell), **names, "seed": seed}
        parameters = dict(pair for source in sources.values() for pair in source.parameters)
        return settings | {"parameters": parameters} if parameters else settings
