"""A comparison as a table, as JSON and as a figure."""

import io
import json
import math
import statistics
from dataclasses import asdict, dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torchsec.storage.files import write_atomically

TITLES = {
    "nmse": "arrow NMSE",
    "orbit_error": "orbit error",
    "distance": "distance",
    "diverged": "diverged",
    "solver_calls": "solver calls",
    "seconds": "seconds",
}


@dataclass(frozen=True)
class Entry:
    model: str
    runs: list[dict[str, float]]  # the test scores of each seed
    chosen: dict[str, float] = field(default_factory=dict)
    tuning_seconds: float = 0.0

    def values(self, name: str) -> list[float]:
        return [run[name] for run in self.runs]

    def mean(self, name: str) -> float:
        return sum(self.values(name)) / len(self.runs)

    def cell(self, name: str) -> str:
        if not math.isfinite(mean := self.mean(name)):
            return "inf"
        shown = f"{mean:.0f}" if mean >= 100 else f"{mean:.3g}"
        if len(self.runs) == 1:
            return shown
        deviation = statistics.stdev(self.values(name))
        return f"{shown} +- {deviation:.0f}" if deviation >= 10 else f"{shown} +- {deviation:.2g}"


@dataclass(frozen=True)
class Comparison:
    source: str
    entries: list[Entry]

    @property
    def names(self) -> list[str]:
        return [name for name in TITLES if name in self.entries[0].runs[0]]

    def table(self) -> str:
        rows = [["model", *(TITLES[name] for name in self.names)]]
        rows += [[entry.model, *map(entry.cell, self.names)] for entry in self.entries]
        rows += [["lowest", *map(self._lowest, self.names)]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        lines += ["", f"Test split; mean +- deviation over {len(self.entries[0].runs)} seeds."]
        for entry in self.entries:
            if entry.chosen:
                chosen = ", ".join(f"{name} {value:g}" for name, value in entry.chosen.items())
                lines.append(f"{entry.model}: {chosen}, tuned in {entry.tuning_seconds:.0f} s.")
        return "\n".join(lines)

    def _lowest(self, name: str) -> str:
        first, second, *_ = sorted(self.entries, key=lambda entry: entry.mean(name))
        return first.model if first.mean(name) < second.mean(name) else "tie"

    def figure(self) -> bytes:
        from matplotlib.figure import Figure

        names = [name for name in self.names if name not in ("diverged", "solver_calls")]
        figure = Figure(figsize=(3 * len(names) + 1, 2.6), layout="constrained")
        figure.suptitle(f"{self.source}: test split, one dot a seed", parse_math=False)
        for ax, name in zip(figure.subplots(1, len(names), sharey=True), names, strict=True):
            for row, entry in enumerate(self.entries):
                finite = [value for value in entry.values(name) if math.isfinite(value)]
                ax.barh(row, sum(finite) / max(len(finite), 1), 0.6, color=f"C{row}", alpha=0.4)
                ax.plot(finite, [row] * len(finite), "o", color=f"C{row}", clip_on=False)
                if lost := len(entry.runs) - len(finite):
                    ax.text(0, row - 0.33, f" {lost} diverged", color=f"C{row}")
            ax.set(xlabel=TITLES[name], ylim=(len(self.entries) - 0.4, -0.6))
            ax.set_xlim(left=0)
            ax.locator_params(axis="x", nbins=4)
            ax.set_yticks(range(len(self.entries)), [entry.model for entry in self.entries])
        figure.savefig(picture := io.BytesIO(), format="png", dpi=120)
        return picture.getvalue()


def _strict(value: Any) -> Any:
    """JSON has no infinity, so a diverged score is null."""
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def publish(comparison: Comparison, output: str) -> str:
    """Write the JSON and the figure, and return what to print."""
    path = Path(output).expanduser() / "compare.json"
    write_atomically(path, json.dumps(_strict(asdict(comparison)), indent=2).encode())
    if find_spec("matplotlib") is None:
        return f"{comparison.table()}\nWrote {path}. The figure needs matplotlib."
    write_atomically(path.with_suffix(".png"), comparison.figure())
    return f"{comparison.table()}\nWrote {path} and {path.with_suffix('.png')}."
