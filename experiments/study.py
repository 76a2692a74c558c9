"""What experiments share: their configs, their folder, and the form of their output.

A config holds the paper's size. `[parts.NAME]` tables are sweeps, each on top of the keys outside
any table, and `[reduced]` overrides any of these for the short run.
"""

import tempfile
import tomllib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import jaxsparse as js

CONFIGS = Path(__file__).parent.parent / "configs"

_WORDS = {"signs": "±1", "gaussian": "Gaussian", "bernoulli": "Bernoulli", "fourier": "Fourier"}

Report = tuple[Figure, str]


@dataclass(frozen=True)
class Study:
    name: str
    folder: Path
    settings: dict[str, Any]
    parts: dict[str, dict[str, Any]]
    files: dict[str, Path] = field(default_factory=dict)  # the user's, by flag

    @staticmethod
    def load(name: str, folder: Path, full: bool) -> "Study":
        settings = tomllib.loads((CONFIGS / f"{name}.toml").read_text(encoding="utf-8-sig"))
        reduced = settings.pop("reduced")
        settings = settings if full else _overridden(settings, reduced)
        parts = settings.pop("parts", {})
        return Study(name, folder, settings, parts)

    def sweep(
        self, part: str | None = None, *more_solvers: Any, **changes: Any
    ) -> list[js.montecarlo.Row]:
        config = self.settings | (self.parts[part] if part else {}) | changes
        config["solvers"] = [*config["solvers"], *more_solvers]
        return self.sweep_of(config, part or "sweep")

    def sweep_of(self, config: dict[str, Any], name: str) -> list[js.montecarlo.Row]:
        return js.montecarlo.sweep(config, self.folder / name)

    def draw(self, name: str, figure: Figure) -> None:
        _put_legends_below(figure)
        self._write(f"{name}.png", lambda draft: figure.savefig(draft, dpi=90))

    def publish(self, figure: Figure, text: str) -> None:
        self.draw(self.name, figure)
        self._write(
            f"{self.name}.md", lambda draft: draft.write_text(text + "\n", encoding="utf-8")
        )
        print(f"{text}\n\nWrote {self.folder / self.name}.png")

    def _write(self, name: str, fill: Callable[[Path], Any]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self.folder) as drafts:
            fill(Path(drafts, name))
            Path(drafts, name).replace(self.folder / name)


def panels(down: int, across: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.4 * across, 3.6 * down), layout="constrained")
    return figure, list(figure.subplots(down, across, squeeze=False).flat)


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def distinct(rows: Iterable[js.montecarlo.Row], setting: str) -> list[Any]:
    return list(dict.fromkeys(getattr(row, setting) for row in rows))


def in_words(label: str) -> str:
    """A solver's label without its options, or the name of an ensemble as the papers have it."""
    return _WORDS.get(label, label.partition("(")[0])


def _put_legends_below(figure: Figure) -> None:
    """One for the whole figure if its panels agree, and else one below each."""
    legends = {ax: legend for ax in figure.axes if (legend := ax.get_legend())}
    entries: dict[Axes, dict[str, Any]] = {
        ax: dict(
            zip(
                (in_words(text.get_text()) for text in legend.get_texts()),
                legend.legend_handles,
                strict=True,
            )
        )
        for ax, legend in legends.items()
    }
    merged = {label: handle for own in entries.values() for label, handle in own.items()}
    pairs = {(label, to_hex(h.get_color())) for own in entries.values() for label, h in own.items()}
    agree = len(pairs) == max(map(len, entries.values()), default=0)
    for ax, own in entries.items():
        legends[ax].remove()
        if not agree:
            below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2)}
            ax.legend(own.values(), own, ncols=2, frameon=False, fontsize="small", **below)
    if merged and agree:
        columns = min(len(merged), int(figure.get_figwidth() / 2))
        figure.legend(
            merged.values(), merged, loc="outside lower center", ncols=columns, frameon=False
        )
    figure.set_figheight(figure.get_figheight() + 0.5 * bool(merged))


def _overridden(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    return base | {
        key: _overridden(base[key], value) if isinstance(value, dict) else value
        for key, value in changes.items()
    }
