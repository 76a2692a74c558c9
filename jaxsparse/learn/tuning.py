"""The schedule of steps and momenta that recovers most often, by a search on whole solves.

The gain lies in leaving a wrong support, which a gradient through a few layers barely sees. So
schedules race on common problems: each round drops the worse ones, and gives the rest more trials.
"""

import itertools
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from jaxsparse import solvers
from jaxsparse.basics import checks
from jaxsparse.basics.estimates import Estimate, rate_difference
from jaxsparse.ensembles import drawing
from jaxsparse.ensembles.signals import k_for_solver
from jaxsparse.learn.contest import BLOCK, Contest, Ensembles

_PERIOD = 4
_SURVIVORS = ((12, 5), (8, 3), (8, 3, 1))  # after each round of each generation
_CHILDREN = 16
_TOO_HARD, _TOO_EASY = 0.1, 0.85  # success rates at which a round tells little


class Schedule(NamedTuple):
    step: tuple[float, ...]
    momentum: tuple[float, ...]

    @staticmethod
    def of(step: Any, momentum: Any) -> "Schedule":
        """With three digits, so that it prints as it is."""
        both = (np.resize(values, _PERIOD) for values in (step, momentum))
        return Schedule(*(tuple(float(f"{v:.3g}") for v in values) for values in both))

    def keywords(self) -> dict[str, Any]:
        return {name: v if len(set(v)) > 1 else v[0] for name, v in self._asdict().items()}


class Tuned(dict[str, Any]):
    """Keywords for the solver, with what they achieved on trials that the search never saw.

    Attributes:
        rate: The share of those that they recovered.
        gain: That less the default's share, with its 95% interval.
    """

    rate: float
    gain: Estimate


def tune(
    solver: str | Callable[..., Any],
    key: PRNGKeyArray,
    m: int,
    n: int,
    k: int,
    *,
    matrix: drawing.Matrix = "gaussian",
    signal: drawing.Signal = "signs",
    snr_db: float | None = None,
    tolerance: float = 0.01,
    trials: int = 2048,
    progress: bool = True,
    **options: Any,
) -> Tuned:
    """The `step` and `momentum` with which `js.iht`, `js.htp` or `js.ompr` recovers most often.

    It returns them with the `options` that it was given, which go to the solver. If they do not
    beat the solver's defaults on fresh trials, it returns those. Choose a k at which the default
    often fails, since there is nothing to gain elsewhere.

    Args:
        k: The number of non-zeros. As in a sweep, with `groups=8` the solver is given k/8.
        matrix: An ensemble or your own A. It, `signal` and `snr_db` are as in `montecarlo.problem`.
        tolerance: The relative error up to which x counts as recovered.
        trials: About how many solves each of the seven rounds takes.
    """
    name, key = _name(solver), checks.random_key(key)
    matrices, signals = drawing.matrix_source(matrix), drawing.signal_source(signal)
    m, n = drawing.checked_shape(m, n, matrices)
    k = checks.static_integer("k", k, 1, min(m, n), "min(m, n)")
    trials = checks.static_integer("trials", trials, 1)
    tolerance = float(checks.real_number("tolerance", tolerance, zero_allowed=False))
    _check_options(name, m, n, k, options)
    drawing.check_draws_from_key("matrix", matrices, key, m, n)
    drawing.check_draws_from_key("signal", signals, key, n, k)
    ensembles = Ensembles(m, n, matrices, signals, snr_db)
    contest = Contest(solvers.named(name), ensembles, k, tolerance, options, key)

    unit = 1.0  # the step that suits columns of norm 1
    if not options.get("normalize", True):
        unit = n / min(m, n) if options.get("whiten") else 1 / (contest.column_energy() or 1)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    rounds = sum(map(len, _SURVIVORS)) + 1
    with tqdm(total=rounds, unit="round", disable=not progress) as bar:
        race = _Race(contest, k, trials, _short_run(name, k, options), bar)
        schedules = _first_schedules(name, unit)
        for generation, survivors in enumerate(_SURVIVORS):
            if generation:
                parents = itertools.islice(itertools.cycle(schedules[:3]), _CHILDREN)
                schedules += [_mutated(parent, rng) for parent in parents]
            for count in survivors:
                schedules = race.ranked(list(dict.fromkeys(schedules)))[:count]
        tuned = _confirmed(name, contest, race, schedules[0], options)
        bar.update()
    if progress:
        print(_report(name, tuned, k), file=sys.stderr)
    return tuned


class _Race:
    """It runs at a lower k while even the best schedule nearly always fails."""

    def __init__(self, contest: Contest, k: int, trials: int, max_steps: int, bar: tqdm) -> None:
        self.k, self.level, self.trials = k, k, trials
        self._contest, self.max_steps, self._bar = contest, np.int32(max_steps), bar

    def ranked(self, schedules: list[Schedule]) -> list[Schedule]:
        """Best first. Of two that recover as often, the quicker is better."""
        while True:
            count = max(round(self.trials / BLOCK / len(schedules)), 1)
            blocks = self._contest.fresh_blocks(count, self.level)
            scores = {}
            for schedule in schedules:
                keywords = {**_as_arrays(schedule), "max_steps": self.max_steps}
                successes, steps = self._contest.outcomes(blocks, keywords)
                scores[schedule] = successes.mean(), -steps.mean()
                self._bar.update(0)
            best = max(scores.values())[0]
            self._bar.set_postfix_str(f"best recovers {best:.0%} at k = {self.level}")
            if best >= _TOO_HARD or self.level == 1:
                break
            self.level = max(int(self.level * (0.93 if best else 0.75)), 1)
        if best > _TOO_EASY:
            self.level = min(int(self.level * 1.06) + 1, self.k)
        self._bar.update()
        return sorted(schedules, key=scores.__getitem__, reverse=True)


def _confirmed(
    name: str, contest: Contest, race: _Race, best: Schedule, options: Mapping[str, Any]
) -> Tuned:
    """The best schedule if it beats the default on fresh problems."""
    default = {} if name == "iht" else Schedule.of(1, 0).keywords()
    blocks = contest.fresh_blocks(max(race.trials // 4 // BLOCK, 1), race.k)
    # A failure can take every step. A cap spares that time, and can only understate the gain.
    cap = min(3 * race.max_steps, options.get("max_steps") or np.inf)
    ours = contest.outcomes(blocks, {**_as_arrays(best), "max_steps": np.int32(cap)})[0]
    theirs = contest.outcomes(blocks, default and _as_arrays(Schedule.of(1, 0)))[0]
    if ours.sum() > theirs.sum():
        tuned = Tuned(options, **best.keywords())
        tuned.rate, tuned.gain = float(ours.mean()), rate_difference(ours, theirs)
    else:
        tuned = Tuned(options, **default)
        tuned.rate, tuned.gain = float(theirs.mean()), Estimate(0.0, 0.0, 0.0)
    return tuned


def _report(name: str, tuned: Tuned, k: int) -> str:
    value, low, high = (100 * points for points in tuned.gain)
    if value:
        return (
            f"Tuned, {name} recovers {tuned.rate:.0%} of fresh trials at k = {k}: {value:.1f} "
            f"points more than by default (95% interval {low:.1f} to {high:.1f})."
        )
    mend = "; lower k, or raise tolerance if there is noise" if tuned.rate < _TOO_HARD else ""
    return f"No schedule beat the default of {name}, which recovers {tuned.rate:.0%}{mend}."


def _name(solver: Any) -> str:
    for name in ("iht", "htp", "ompr"):
        if solver is solvers.named(name) or (isinstance(solver, str) and solver == name):
            return name
    shown = getattr(solver, "__name__", solver)
    raise TypeError(f"only js.iht, js.htp and js.ompr have a schedule to tune, and not {shown!r}")


def _check_options(name: str, m: int, n: int, k: int, options: Mapping[str, Any]) -> None:
    for option in options:
        checks.choice(f"an option of {name}", option, solvers.option_names(name))
        if option in Schedule._fields:
            raise TypeError(f"tune finds {option} itself, so it cannot be given")
        if option == "history":
            raise TypeError("tune has no use for history; pass it to the solver afterwards")
    A, y = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(m, n), (m,)])
    k = k_for_solver(k, options.get("groups"))
    jax.eval_shape(lambda A, y: solvers.named(name)(A, y, k, **options), A, y)


def _short_run(name: str, k: int, options: Mapping[str, Any]) -> int:
    """A cap for the search. Nearly every solve that succeeds has done so by then."""
    swaps = k if name == "htp" else options.get("l", 1)
    cap = 400 if name == "iht" else max(100, 2 * k // swaps)
    return min(cap, options.get("max_steps") or cap)


def _first_schedules(name: str, unit: float) -> list[Schedule]:
    """A grid of constants, and short steps with a long one among them."""
    steps, momenta = [0.7, 1, 1.4, 2, 2.8, 4], [0, 0.5, 1, 1.5]
    if name == "iht":
        steps, momenta = [0.15, 0.3, 0.45, 0.65, 1, 1.4], [0, 0.3, 0.6, 0.8]
    leaps = [(*[steps[1]] * (_PERIOD - 1), factor * steps[1]) for factor in (2, 3, 5, 7)]
    pairs = [*itertools.product(steps, momenta), *itertools.product(leaps, momenta[:2])]
    return [Schedule.of(unit * np.asarray(step), momentum) for step, momentum in pairs]


def _mutated(parent: Schedule, rng: np.random.Generator) -> Schedule:
    """Half the time all of its entries move together, so that a constant stays one."""
    on_step, on_momentum = rng.standard_normal((2, rng.choice([1, _PERIOD])))
    return Schedule.of(parent.step * np.exp(0.2 * on_step), parent.momentum + 0.25 * on_momentum)


def _as_arrays(schedule: Schedule) -> dict[str, np.ndarray]:
    return {name: np.array(values) for name, values in schedule._asdict().items()}
