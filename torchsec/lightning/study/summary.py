"""A study's scores as tables and files."""

import csv
import io
import re
import statistics
from dataclasses import asdict, dataclass, field
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path
from typing import Any

from torchsec.lightning.study import paired, store
from torchsec.storage.files import write_atomically

TITLES = {
    "nmse": "arrow NMSE",
    "orbit_error": "orbit error",
    "diverged": "diverged",
    "distance": "distance",
    "solver_calls": "solver calls",
    "seconds": "seconds",
}
ERRORS = ("nmse", "orbit_error", "distance")
NOTE = """Test split; medians over {count} seeds, of medians over the orbits.
The ratio is a geometric mean, with a {level:.0%} interval from paired seeds.
A winner's interval against each other model lies below 1."""
NOTE_ON_ONE_SEED = "Test split; medians over the orbits. One seed gives no interval and no winner."


@dataclass(frozen=True)
class Entry:
    """One model at one point of the sweep."""

    model: str
    runs: list[dict[str, float]]  # the test scores of each seed
    chosen: dict[str, Any] = field(default_factory=dict)  # for the first seed
    tuning_seconds: float = 0.0  # a seed's, on average
    n_samples: int = 0
    noise: float = 0.0
    records: list[dict[str, Any]] = field(default_factory=list, repr=False)  # as stored

    @classmethod
    def of(cls, model: str, records: list[dict[str, Any]], noise: float) -> "Entry":
        tuning = statistics.fmean(record["tuning_seconds"] for record in records)
        runs = [record["scores"] for record in records]
        first = records[0]
        return cls(model, runs, first["chosen"], tuning, first["n_samples"], noise, records)

    def has(self, name: str) -> bool:
        return all(name in run for run in self.runs)

    def values(self, name: str) -> list[float]:
        return [run[name] for run in self.runs]

    def mean(self, name: str) -> float:
        return sum(self.values(name)) / len(self.runs)

    def cell(self, name: str) -> str:
        if not self.has(name):
            return ""
        if name == "diverged":
            return f"{self.mean(name):.0%}"
        middle = paired.shown(statistics.median(self.values(name)))
        return middle.replace("inf", "diverges")


@dataclass(frozen=True)
class Comparison:
    """A study's test scores.

    Attributes:
        source: The data's name.
        entries: For each point of the sweep, one for each model. An entry has `model`,
            `n_samples`, `noise`, and `values(score)` with a number for each seed.
        seeds: The seeds, in the order of those numbers.
    """

    source: str
    entries: list[Entry]
    seeds: list[int] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """The scores that some model has."""
        return [name for name in TITLES if any(entry.has(name) for entry in self.entries)]

    @property
    def main_score(self) -> str:
        """The orbits' error where true orbits are known, and otherwise the arrows'."""
        return "orbit_error" if "orbit_error" in self.names else "nmse"

    @property
    def points(self) -> list[list[Entry]]:
        """The entries at each point of the sweep."""
        return [list(x) for _, x in groupby(self.entries, lambda e: (e.noise, e.n_samples))]

    def table(self, markdown: bool = False) -> str:
        """The scores, with a table for each point of the sweep.

        Args:
            markdown: Give Markdown, in place of aligned text.

        Returns:
            Medians over the seeds, ratios to the first model with their intervals, and any winners.
        """
        blocks = []
        for entries in self.points:
            noise = f", noise {entries[0].noise:g}" if entries[0].noise else ""
            title = f"{self.source}, {entries[0].n_samples:,} samples{noise}"
            rows = self._rows(entries)
            if markdown:
                lines = [f"| {' | '.join(map(_escaped, row))} |" for row in rows]
                lines = [
                    f"## {_escaped(title)}\n",
                    lines[0],
                    "| --- " * len(rows[0]) + "|",
                    *lines[1:],
                ]
            else:
                widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
                lines = [title, *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
            blocks.append("\n".join(lines))
        count = len(self.entries[0].runs)
        note = NOTE.format(count=count, level=paired.LEVEL) if count > 1 else NOTE_ON_ONE_SEED
        return "\n\n".join([*blocks, note])

    def _rows(self, entries: list[Entry]) -> list[list[str]]:
        main, first = self.main_score, entries[0]
        rows = [
            ["model", *(TITLES[name] for name in self.names), f"{TITLES[main]} / {first.model}'s"]
        ]
        for entry in entries:
            known = entry is not first and entry.has(main) and first.has(main)
            ratio = paired.ratio(entry.values(main), first.values(main)) if known else ""
            rows.append([entry.model, *map(entry.cell, self.names), str(ratio)])
        winners = [
            paired.winner({x.model: x.values(name) for x in entries if x.has(name)}) or "none"
            if name in ERRORS
            else ""
            for name in self.names
        ]
        return [*rows, ["winner", *winners, ""]]

    def csv(self) -> str:
        """A line for each run: its model, point, seed, scores and chosen settings."""
        scores = [*self.names, "cpu_seconds"]
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow(["source", "model", "n_samples", "noise", "seed", *scores, "chosen"])
        for entry in self.entries:
            for record in entry.records:
                chosen = "; ".join(f"{name} {x}" for name, x in record["chosen"].items())
                where = [_inert(self.source), _inert(entry.model), entry.n_samples, entry.noise]
                found = [record["scores"].get(name, "") for name in scores]
                writer.writerow([*where, record["seed"], *found, chosen])
        return text.getvalue()

    def publish(self, output: str | Path) -> str:
        """Write compare.json, .csv and .md, and with matplotlib the pictures.

        Args:
            output: The study's own folder, whose runs hold the orbits to draw.

        Returns:
            The table, and a line that names the files.
        """
        folder, content = Path(output).expanduser(), asdict(self)
        for entry in content["entries"]:
            del entry["records"]
        store.write_json(folder / "compare.json", content)
        files = {"compare.csv": self.csv().encode(), "compare.md": f"{self.table(True)}\n".encode()}
        lack = " The pictures need matplotlib."
        if find_spec("matplotlib") is not None:
            from torchsec.lightning.study.figures import pictures

            files, lack = files | pictures(self, folder), ""
        for name in {"sweep.png", "curves.png", "orbits.png"} - set(files):
            (folder / name).unlink(missing_ok=True)  # an earlier study's
        for name, data in files.items():
            write_atomically(folder / name, data)
        return f"{self.table()}\nWrote compare.json, {', '.join(files)} to {folder}.{lack}"


def _escaped(text: str) -> str:
    """A model's name stays text in Markdown."""
    return re.sub(r"[\\`*|<>&]|\](?=\()|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(text.split()))


def _inert(text: str) -> str:
    """And in a spreadsheet."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def publish(comparison: Comparison, output: str) -> str:
    """`comparison.publish(output)`."""
    return comparison.publish(output)
