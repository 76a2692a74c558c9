"""Which changes to a config leave its stored trials true."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from jaxsparse.montecarlo.config import DEFAULTS, SCALARS

Settings = Mapping[str, Any]


def row_key(settings: Settings) -> str:
    """Equal for the same row in two configs, which may sweep different parameters."""
    parameters = {k: v for k, v in settings.get("parameters", {}).items() if v is not None}
    return json.dumps({**settings, "parameters": parameters}, sort_keys=True)


def conflicts(
    stored: Settings, new: Settings, with_trials: Sequence[Settings], resume_changed: bool
) -> list[str]:
    """In words, each key whose change would alter or drop the stored rows `with_trials`."""
    old_config, config = stored["config"], new["config"]
    adaptive = old_config.get("adaptive", False)
    kept = set(map(row_key, new["rows"]))
    labels = list(dict.fromkeys(row["solver"] for row in stored["rows"]))
    label_of = dict(zip(old_config["solvers"], labels, strict=True))
    remaining, used = ({row["solver"] for row in rows} for rows in (new["rows"], with_trials))
    loses_cells = any(row_key(r) not in kept for r in with_trials if r["solver"] in remaining)

    def is_harmless(key: str) -> bool:
        before, now = _values(old_config, key), _values(config, key)
        dropped = [value for value in before if value not in now]
        if key == "trials" and not adaptive:
            return now >= before
        # In adaptive mode, these decide which of the earlier trials were run.
        if key in SCALARS or (adaptive and key in ("k", "rho")):
            return not dropped and len(now) == len(before)
        if key == "solvers":
            # One can vouch for a function's new text, but not for another call.
            calls = {solver.rpartition(" #")[0] for solver in now if " #" in solver}
            edited = {solver for solver in dropped if solver.rpartition(" #")[0] in calls}
            lost = set(dropped) - (edited if resume_changed else set())
            return not {label_of[solver] for solver in lost} & used
        if any("#" in str(value) for value in dropped):  # another matrix or function of that name
            return not with_trials
        return not (dropped and loses_cells)

    return [
        f"{key} was {old_config.get(key, 'not set')} and is {config.get(key, 'not set')}"
        for key in {**old_config, **config}
        if not is_harmless(key)
    ]


def _values(config: Settings, key: str) -> list[Any]:
    if key not in config:
        return [DEFAULTS[key]] if key in DEFAULTS else []
    return config[key] if isinstance(config[key], list) else [config[key]]
