"""The docs' tables, from the current record. `benchmarks/publish.py` puts them in place."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

from scoreboard import store
from scoreboard.case import Result
from scoreboard.groups import CASES
from scoreboard.report import Row, geometric_mean, rows_of, worst

from records import markdown

CURRENT, BASELINE, FIRST = "v4", "v2", "v1"
PEERS = {
    "kernel_ridge": "Kernel ridge",
    "neural_ode": "Neural ODE",
    "projected_ode": "The same, told the invariants",
    "sindy": "PySINDy",
    "linear": "Linear",
    "autoencoder": "Autoencoder",
    "dmd": "DMD",
}
HEADLINES = {
    "pendulum/3": "A pendulum",
    "walking": "A person walking",
    "laser (median)": "A chaotic laser, through one sensor",
    "sunspots": "Sunspots, a year ahead",
    "silverbox (multisine, mV)": "A driven electronic oscillator, mV",
    "tanks": "Two water tanks, V",
}


@cache
def _rows(against: str = BASELINE) -> list[Row]:
    return rows_of(CASES.values(), store.read(store.record_file(CURRENT)), against)


def _marked(row: Row, results: Sequence[Result | None]) -> list[str]:
    """Their cells, with the best in bold."""
    name, best = row.measure.name, max if row.measure.higher_is_better else min
    top = best(x.scores[name] for x in results if x)
    return [f"**{row.cell(x)}**" if x and x.scores[name] == top else row.cell(x) for x in results]


def groups() -> str:
    parts: dict[str, list[Row]] = {}
    for row in _rows():
        name = ", ".join(filter(None, (f"`{row.case.group}`", row.case.condition)))
        parts.setdefault(name, []).append(row)

    def cells(name: str, part: list[Row]) -> Iterator[Any]:
        best = [row.over(*row.peers.values()) for row in part]
        yield from (name, geometric_mean(best), worst(part, best))
        for peer in ("kernel_ridge", "neural_ode"):
            yield geometric_mean([row.over(row.peers.get(peer)) for row in part])
        yield geometric_mean([row.over(row.earlier) for row in part])
        yield round(statistics.median(row.ours.seconds for row in part))

    header = "Over the best peer", "Worst", "Over kernel ridge", "Over the neural ODE"
    header = "Group", *header, f"Over `{BASELINE}`", "Median fit, s"
    return markdown(header, (list(cells(*part)) for part in parts.items()))


def by_case(chosen: Callable[[Row], bool], against: str | None = None) -> str:
    """Each row beside its peers, and beside the record `against`."""
    rows = list(filter(chosen, _rows(against or BASELINE)))
    peers = list(dict.fromkeys(peer for row in rows for peer in row.peers))

    def cells(row: Row) -> list[str]:
        others = *map(row.peers.get, peers), *([row.earlier] if against else [])
        return [row.label, *_marked(row, [row.ours, *others])]

    header = (
        "Case",
        "torchsec",
        *(PEERS.get(x, x) for x in peers),
        *[f"`{against}`"] * bool(against),
    )
    return markdown(header, map(cells, rows))


def geometry_means() -> str:
    rows, peers = (
        [x for x in _rows() if x.case.group == "geometry"],
        ("neural_ode", "projected_ode"),
    )

    def cells(peer: str) -> Iterator[Any]:
        yield PEERS[peer]
        for measure in ("error", "drift", "energy"):
            yield geometric_mean([x.over(x.peers[peer]) for x in rows if x.measure.name == measure])
        pairs = {x.case.name: x.peers[peer].seconds / x.ours.seconds for x in rows}
        yield statistics.geometric_mean(pairs.values())

    header = "Its figure over torchsec's", "Error", "Drift", "Change of energy", "Seconds"
    return markdown(header, (list(cells(peer)) for peer in peers))


def wide() -> str:
    rows = rows_of(CASES.values(), store.read(store.record_file("wide")), None)
    peers = list(rows[0].peers)

    def cells(row: Row) -> list[Any]:
        scores = _marked(row, [row.ours, *map(row.peers.get, peers)])
        seconds = (round(x.seconds) for x in (row.ours, row.peers["autoencoder"]))
        return [row.label.removeprefix("wide/"), *scores, *seconds, row.ours.model]

    header = "Case", "torchsec", *(PEERS[x] for x in peers), "Fit, s", "Autoencoder, s", "Model"
    return markdown(header, map(cells, rows))


def headline() -> str:
    def cells(row: Row) -> list[str]:
        peer = min(row.peers, key=lambda x: row.peers[x].scores[row.measure.name])
        ours, theirs = _marked(row, [row.ours, row.peers[peer]])
        return [HEADLINES[row.label], ours, theirs, PEERS[peer]]

    rows = (row for row in _rows() if row.label in HEADLINES)
    return markdown(("Recording", "torchsec", "Best peer", "Which is"), map(cells, rows))


def _is_measured(row: Row) -> bool:
    return row.case.group in ("recordings", "driven") and not row.case.name.startswith("rig/")


TABLES: dict[str, Callable[[], str]] = {
    "scoreboard.groups": groups,
    "scoreboard.measured": partial(by_case, _is_measured),
    "scoreboard.columns": partial(by_case, lambda row: row.case.group == "columns", FIRST),
    "scoreboard.geometry": partial(by_case, lambda row: row.case.group == "geometry"),
    "scoreboard.geometry-means": geometry_means,
    "scoreboard.wide": wide,
    "headline.recordings": headline,
}
