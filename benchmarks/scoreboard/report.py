"""The tables: each case's scores, and ratios in which above 1 is better for us."""

import math
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from scoreboard import store
from scoreboard.case import Case, Measure, Result
from scoreboard.groups import PEERS
from scoreboard.store import Results

from common import table

CLIP = 100.0  # on exact data a ratio can be 1e-14, which would swamp any mean


@dataclass(frozen=True)
class Row:
    case: Case
    measure: Measure
    ours: Result
    peers: Mapping[str, Result]
    earlier: Result | None

    @property
    def label(self) -> str:
        several = len(self.case.measures) > 1
        return f"{self.case.name} ({self.measure.name})" if several else self.case.name

    def over(self, *others: Result | None) -> float | None:
        """Our ratio to the best of the others, if there is one."""
        mine = self.ours.scores[self.measure.name]
        if not (theirs := [other.scores[self.measure.name] for other in others if other]):
            return None
        top, bottom = (mine, max(theirs)) if self.measure.higher_is_better else (min(theirs), mine)
        if top == bottom:  # both may be infinite
            return 1.0
        return top / bottom if bottom else math.inf

    def cell(self, result: Result | None) -> str:
        if result is None:
            return ""
        score = result.scores[self.measure.name]
        if result.failure and score == self.measure.worst:
            word = "diverges" if result.failure == "diverges" else "fails"
            return f"{word} ({score:.3g})" if math.isfinite(score) else word
        return f"{score:.3g}"


def geometric_mean(ratios: Sequence[float | None]) -> float | None:
    clipped = [min(max(ratio, 1 / CLIP), CLIP) for ratio in ratios if ratio is not None]
    return statistics.geometric_mean(clipped) if clipped else None


def _ratio(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}"


def worst(rows: Sequence[Row], ratios: Sequence[float | None]) -> str:
    known = [(x, row.label) for x, row in zip(ratios, rows, strict=True) if x is not None]
    return "{:.3g}, {}".format(*min(known)) if known else ""


def _print_group(rows: Sequence[Row], against: str | None) -> None:
    peers = list(dict.fromkeys(name for row in rows for name in row.case.peers))
    header = ["Case", "Ours", *peers, "Over best peer", "Fit, s", "Warned"]
    header += [against, f"Over {against}"] if against else []
    named = any(row.ours.model for row in rows)

    def cells(row: Row) -> Iterator[Any]:
        yield from (row.label, row.cell(row.ours))
        yield from (row.cell(row.peers.get(name)) for name in peers)
        yield _ratio(row.over(*row.peers.values()))
        yield from (row.ours.seconds, "yes" if row.ours.warned else "")
        if against:
            yield from (row.cell(row.earlier), _ratio(row.over(row.earlier)))
        if named:
            yield row.ours.model or ""

    print(f"\n## {rows[0].case.group}\n")
    table(header + (["Model"] if named else []), (list(cells(row)) for row in rows))


def _print_summary(rows: Sequence[Row], against: str | None) -> None:
    parts = {"all": list(rows)}
    for row in rows:
        parts.setdefault(row.case.group, []).append(row)
        if row.case.condition:
            parts.setdefault(f"{row.case.group}, {row.case.condition}", []).append(row)

    def cells(name: str, part: list[Row]) -> Iterator[Any]:
        best = [row.over(*row.peers.values()) for row in part]
        yield from (name, len(part), _ratio(geometric_mean(best)), worst(part, best))
        yield _ratio(geometric_mean([row.over(row.peers.get("kernel_ridge")) for row in part]))
        yield statistics.median(row.ours.seconds for row in part)
        if against:
            earlier = [row.over(row.earlier) for row in part]
            yield from (_ratio(geometric_mean(earlier)), worst(part, earlier))

    print(f"\n## Geometric means, of ratios clipped to [{1 / CLIP:g}, {CLIP:g}]\n")
    header = ["Cases", "Rows", "Over best peer", "Worst", "Over kernel ridge", "Median fit, s"]
    header += [f"Over {against}", "Worst"] if against else []
    table(header, (list(cells(*part)) for part in parts.items()))


def _caveats(row: Row) -> Iterator[str]:
    if row.ours.failure:
        yield f"{row.case.name}: ours failed. {row.ours.failure}"
    if missing := [name for name in row.case.peers if name not in row.peers]:
        yield f"{row.case.name}: no result of {', '.join(missing)}. Run --peers --resume."
    if any(other and other.data != row.ours.data for other in (*row.peers.values(), row.earlier)):
        yield f"{row.case.name}: the stored results are from other data. Compute them again."


def rows_of(cases: Iterable[Case], ours: Results, against: str | None) -> list[Row]:
    """Beside the peers' stored results, and those of the record `against`."""
    peers = {peer: store.read(store.peer_file(peer)) for peer in PEERS}
    earlier = store.read(store.record_file(against)) if against else {}
    return [
        Row(
            case,
            measure,
            ours[case.name],
            {name: peers[name][case.name] for name in case.peers if case.name in peers[name]},
            earlier.get(case.name),
        )
        for case in cases
        if case.name in ours
        for measure in case.measures
    ]


def report(cases: Sequence[Case], ours: Results, against: str | None) -> None:
    if not (rows := rows_of(cases, ours, against)):
        print("None of these cases has a result.")
        return
    for group in dict.fromkeys(row.case.group for row in rows):
        _print_group([row for row in rows if row.case.group == group], against)
    if caveats := dict.fromkeys(caveat for row in rows for caveat in _caveats(row)):
        print("", *caveats, sep="\n")
    _print_summary(rows, against)
