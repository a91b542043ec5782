"""Our study: run or resume configs/study/, then write its record and its picture.

`publish.py` makes the manual's tables from the record.
"""

import argparse
import csv
import math
import statistics
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from torchsec.lightning.study import paired

import records

ROOT = Path(__file__).resolve().parent.parent
RECORD, PICTURE = records.FOLDER / "study.csv", ROOT / "docs/images/study.png"
SYSTEMS = {
    "torus": "Torus",
    "rigid_body": "Rigid body",
    "lorenz": "Lorenz",
    "pendulum": "Pendulum",
    "walking": "Walking",
    "tanks": "Tanks",
}
SEC, PLAIN, HELD, LATENT = "SEC", "Neural ODE", "Held neural ODE", "Latent neural ODE"
MODELS = SEC, PLAIN, HELD, "SEC + residual", LATENT, "Kernel ridge", "Last row"
SCORES = "nmse", "orbit_error", "diverged", "distance", "cpu_seconds"

Point = dict[str, list[dict[str, str]]]  # each model's runs, by seed


def run(output: Path) -> None:
    from torchsec.cli import main

    for system in SYSTEMS:
        budget, own = (ROOT / f"configs/study/{name}.yaml" for name in ("budget", system))
        main(["compare", f"-c={budget}", f"-c={own}", f"--compare.output={output / system}"])


def record(output: Path) -> None:
    """A line for each run, to four digits."""
    lines = [["system", "n_samples", "model", "seed", *SCORES, "chosen"]]
    for system in SYSTEMS:
        with (output / system / "compare.csv").open(encoding="utf-8") as file:
            for row in csv.DictReader(file):
                scores = (row.get(name) and f"{float(row[name]):.4g}" for name in SCORES)
                where = system, row["n_samples"], row["model"], row["seed"]
                lines.append([*where, *(x or "" for x in scores), row["chosen"]])
    RECORD.parent.mkdir(exist_ok=True)
    with RECORD.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(lines)


@cache
def points() -> dict[str, dict[int, Point]]:
    """By system and number of samples."""
    found: dict = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    with RECORD.open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            found[row["system"]][int(row["n_samples"])][row["model"]].append(row)
    return {system: {n: dict(x) for n, x in sizes.items()} for system, sizes in found.items()}


def values(point: Point, model: str, score: str = "orbit_error") -> list[float]:
    return [float(row[score]) for row in point.get(model, []) if row[score]]


def _rows() -> Iterator[tuple[list[str], str, int, Point]]:
    for system, sizes in points().items():
        for k, (size, point) in enumerate(sizes.items()):
            yield ["" if k else SYSTEMS[system], f"{size:,}"], system, size, point


def _median(point: Point, model: str, score: str = "orbit_error") -> str:
    found = values(point, model, score)
    return records.cell(float(f"{statistics.median(found):.2g}")) if found else ""


def _ratio(first: list[float], second: list[float]) -> str:
    """In bold if its interval leaves out 1."""
    ratio = paired.ratio(first, second)
    value, low, high = (records.cell(float(f"{x:.2g}")) for x in ratio)
    if ratio.value == math.inf:
        return "**diverges**" if ratio.low > 1 else "diverges"
    return f"{f'**{value}**' if ratio.low > 1 or ratio.high < 1 else value} ({low} to {high})"


def errors() -> str:
    def cell(point: Point, model: str) -> str:
        lost = statistics.fmean(values(point, model, "diverged") or [0])
        return _median(point, model) + (f" ({lost:.0%})" if lost else "")

    rows = ([*label, *(cell(point, x) for x in MODELS)] for label, _, _, point in _rows())
    return records.markdown(["System", "Samples", *MODELS], rows)


def pooled(chosen: list[Point], model: str) -> list[float]:
    """Each seed's geometric mean over several points."""
    by_seed = zip(*(values(point, model) for point in chosen), strict=True)
    return [paired.geometric_mean(x) for x in by_seed]


def against_sec() -> str:
    groups = {SYSTEMS[system]: list(sizes.values()) for system, sizes in points().items()}
    swept = [own for own in groups.values() if len(own) > 1]
    for k, name in enumerate(("smallest", "middle", "largest")):
        groups[f"The five sweeps, at the {name} size"] = [own[k] for own in swept]
    groups["All 16 cases"] = [point for _, _, _, point in _rows()]

    def cell(chosen: list[Point], model: str) -> str:
        known = all(model in point for point in chosen)
        return _ratio(pooled(chosen, model), pooled(chosen, SEC)) if known else ""

    rows = ([name, *(cell(own, x) for x in MODELS[1:-1])] for name, own in groups.items())
    return records.markdown(["Cases", *MODELS[1:-1]], rows)


def geometry() -> str:
    """Where some seed found any; then pooled, where every seed found the same kind."""
    rows, groups = [], defaultdict(list)
    for _, system, size, point in _rows():
        kinds = [x["chosen"].split(";")[0].removeprefix("geometry ") for x in point[HELD]]
        found = [f"{x}, {kinds.count(x)}" for x in sorted(set(kinds) - {"none"})]
        if not found:
            continue
        if len(set(kinds)) == 1:
            groups[kinds[0]].append(point)
        held, more = values(point, HELD), points()[system].get(4 * size)
        ratios = [_ratio(values(x, PLAIN), held) if x else "" for x in (point, more)]
        drifts = [_median(point, model, "distance") for model in (PLAIN, HELD)]
        rows.append([SYSTEMS[system], f"{size:,}", "; ".join(found), *ratios, *drifts])
    for kind, own in groups.items():
        ratio = _ratio(pooled(own, PLAIN), pooled(own, HELD))
        rows.append([f"{len(own)} cases pooled", "", f"{kind}, all", ratio, "", "", ""])
    header = ["System", "Samples", "Geometry, and the seeds that found it", "Plain / held"]
    header += ["Plain with four times the samples / held", "Distance: plain", "held"]
    return records.markdown(header, rows)


def costs() -> str:
    """At each system's largest size."""
    rows = []
    for system, sizes in points().items():
        point = sizes[max(sizes)]
        cells = [(_median(point, x, "nmse"), _median(point, x, "cpu_seconds")) for x in MODELS[:-1]]
        rows.append([SYSTEMS[system], *(f"{e and f'{e} in '}{s and f'{s} s'}" for e, s in cells)])
    return records.markdown(["System", *MODELS[:-1]], rows)


TABLES = {f"study.{table.__name__}": table for table in (errors, against_sec, geometry, costs)}


def draw() -> None:
    from matplotlib.figure import Figure

    from torchsec.lightning.study.figures import draw_curve, logarithmic

    figure = Figure(figsize=(11, 6), layout="constrained")
    lines = {}
    for ax, (system, sizes) in zip(figure.subplots(2, 3).flat, points().items(), strict=True):
        for k, model in enumerate(MODELS):
            found = [values(point, model) for point in sizes.values()]
            if not all(found):
                continue
            # One size has no curve, so its seeds stand side by side.
            if len(sizes) == 1:
                ax.plot([k] * len(found[0]), found[0], "o", color=f"C{k}")
            else:
                style = {"linestyle": "--", "marker": "."} if k == 2 else {}
                draw_curve(ax, list(sizes), found, color=f"C{k}", **style)
            lines.setdefault(model, ax.lines[-1])
        logarithmic(ax, "y")
        if len(sizes) == 1:
            ax.set(xticks=[], xlabel=f"{max(sizes):,} samples, one dot a seed")
        else:
            logarithmic(ax, "x")
            ax.set(xticks=list(sizes), xlabel="samples")
        ax.set(title=SYSTEMS[system], ylabel="orbit error")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(lines))
    figure.savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=ROOT / "out/study", help="the runs' folder")
    output = parser.parse_args().output
    run(output)
    record(output)
    draw()
