"""A study's pictures. Errors span decades, so their axes are logarithmic."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from torchsec.lightning.study import store
from torchsec.lightning.study.summary import ERRORS, TITLES, Comparison, Entry

SHOWN_COLUMNS = 3


def pictures(study: Comparison, output: Path) -> dict[str, bytes]:
    """By file name. Those of one point of the sweep show its last."""
    entries = study.points[-1]
    colours = {entry.model: f"C{k}" for k, entry in enumerate(entries)}
    with rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False}):
        figures = {
            "compare.png": _scores(study, entries, colours),
            "sweep.png": _sweep(study, colours) if len(study.points) > 1 else None,
            "curves.png": _curves(entries),
            "orbits.png": _orbits(entries, output, colours),
        }
        return {name: _png(figure) for name, figure in figures.items() if figure is not None}


def _png(figure: Figure) -> bytes:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=120)
    return picture.getvalue()


def _panels(rows: int, columns: int, title: str, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.2 * columns + 1.8, 2.5 * rows + 0.6), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def logarithmic(ax: Any, axis: str) -> None:
    """With plain labels, and only as many as fit."""
    getattr(ax, f"set_{axis}scale")("log")
    ticks, (low, high) = getattr(ax, f"{axis}axis"), getattr(ax, f"get_{axis}lim")()
    subs = (1.0,) if high > 100 * low else (1.0, 3.0) if high > 8 * low else (1.0, 1.5, 2, 3, 5, 7)
    ticks.get_major_locator().set_params(subs=subs, numticks=5)
    ticks.set_major_formatter(lambda value, _: f"{value:g}")
    ticks.set_minor_formatter(lambda value, _: "")


def _drawable(values: Any) -> np.ndarray:
    values = np.array(values, dtype=float)
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def _scores(study: Comparison, entries: list[Entry], colours: dict[str, str]) -> Figure:
    names = [name for name in study.names if name in (*ERRORS, "seconds")]
    title = f"{study.source}, {entries[0].n_samples:,} samples: test split, one dot a seed"
    figure, (axes,) = _panels(1, len(names), title, sharey=True)
    for ax, name in zip(axes, names, strict=True):
        for row, entry in enumerate(entries):
            values = entry.values(name) if entry.has(name) else []
            ax.plot(
                _drawable(values), [row] * len(values), "o", color=colours[entry.model], alpha=0.7
            )
            if lost := values.count(math.inf):
                place = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "center"}
                ax.text(0.98, row, f"{lost} diverged", size="small", **place)
        if any(np.isfinite(line.get_xdata()).any() for line in ax.lines):
            logarithmic(ax, "x")
        ax.set(xlabel=TITLES[name], ylim=(len(entries) - 0.5, -0.5))
        ax.set_yticks(range(len(entries)), [entry.model for entry in entries])
        ax.grid(axis="y", alpha=0.3)
    return figure


def draw_curve(ax: Any, x: Any, errors: Any, **style: Any) -> None:
    """The median of errors (points, seeds), in a band from the least to the greatest."""
    (line,) = ax.plot(x, _drawable(np.median(errors, 1)), **{"marker": "o", **style})
    edges = (_drawable(edge(errors, 1)) for edge in (np.min, np.max))
    ax.fill_between(x, *edges, color=line.get_color(), alpha=0.12, linewidth=0)


def _sweep(study: Comparison, colours: dict[str, str]) -> Figure:
    sized = len({entry.n_samples for entry in study.entries}) > 1
    along, across = ("n_samples", "noise") if sized else ("noise", "n_samples")
    levels = list(dict.fromkeys(getattr(entry, across) for entry in study.entries))
    names = [name for name in study.names if name in ERRORS[:2]]
    figure, axes = _panels(
        len(levels), len(names), f"{study.source}: median and range of the seeds"
    )
    for level, row in zip(levels, axes, strict=True):
        for name, ax in zip(names, row, strict=True):
            for model, colour in colours.items():
                own = [x for x in study.entries if (x.model, getattr(x, across)) == (model, level)]
                own = sorted((x for x in own if x.has(name)), key=lambda x: getattr(x, along))
                if own:
                    places, errors = [getattr(x, along) for x in own], [x.values(name) for x in own]
                    draw_curve(ax, places, errors, color=colour, label=model)
            for axis in "xy" if sized else "y":
                logarithmic(ax, axis)
            ax.set(xlabel="samples" if sized else "noise", ylabel=TITLES[name])
            ax.set_title(f"noise {level:g}" if len(levels) > 1 else "")
    lines = axes[0, -1].lines
    figure.legend(lines, [line.get_label() for line in lines], loc="outside right center")
    return figure


def _curves(entries: list[Entry]) -> Figure | None:
    """The first seed's trials: a column for each model, and a row for each validation score."""
    trained = [entry for entry in entries if entry.records[0]["curves"]]
    names = sorted({curve["score"] for x in trained for curve in x.records[0]["curves"]})
    if not trained:
        return None
    figure, axes = _panels(len(names), len(trained), "Validation during training, first seed")
    for name, row in zip(names, axes, strict=True):
        for entry, ax in zip(trained, row, strict=True):
            for curve in (x for x in entry.records[0]["curves"] if x["score"] == name):
                steps, errors = zip(*curve["points"], strict=True)
                ax.plot(steps, _drawable(errors), label=curve["trial"].replace("_", " "))
            if not any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
                ax.set_axis_off()
                continue
            logarithmic(ax, "y")
            ax.set(title=entry.model, xlabel="step", ylabel=TITLES[name])
            ax.legend(fontsize="x-small")
    return figure


def _orbits(entries: list[Entry], output: Path, colours: dict[str, str]) -> Figure | None:
    found = {x.model: store.read_orbits(output / x.records[0]["folder"]) for x in entries}
    found = {model: orbits for model, orbits in found.items() if orbits}
    if not found:
        return None
    first = next(iter(found.values()))
    true, known = first["true"], first["true"].shape[1] > 1
    columns = np.sort(np.argsort(-true.std((0, 1)))[:SHOWN_COLUMNS])
    figure, axes = _panels(len(columns), len(true), "Test orbits, first seed", sharey="row")
    for column, row in zip(columns, axes, strict=True):
        for k, ax in enumerate(row):
            if known:
                ax.plot(first["times"][k], true[k, :, column], "k", linewidth=3, alpha=0.3)
            for model, orbits in found.items():
                ax.plot(orbits["times"][k], orbits["found"][k, :, column], colours[model], lw=1)
            ax.set(xlabel="time")
        row[0].set(ylabel=f"column {column}")
        # An orbit that runs away must not flatten the others.
        low, high = true[..., column].min(), true[..., column].max()
        if margin := (high - low) * (0.3 if known else 2):
            row[0].set_ylim(low - margin, high + margin)
    figure.legend(axes[0, 0].lines, ["true"] * known + list(found), loc="outside right center")
    return figure
