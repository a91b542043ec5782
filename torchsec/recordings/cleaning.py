"""Runs as they were logged, to unbroken runs of true measurements on their true clocks."""

from typing import NamedTuple

import numpy as np

from torchsec.recordings.angles import wraps
from torchsec.recordings.artefacts import Sheet
from torchsec.recordings.checks import MIN_ROWS, check_distinct, check_inputs, check_order
from torchsec.recordings.clocks import Clock, read_clock
from torchsec.recordings.gaps import count_ticks, long_gaps, pieces
from torchsec.recordings.inputs import inputs_at, rows_since_jump
from torchsec.recordings.layouts import name_columns, run_name
from torchsec.recordings.padding import find_padding
from torchsec.recordings.records import Run

# Stamps that move by less than this many steps keep their ticks, which is worth no warning.
JITTER = 0.75
# Losing this share of the values to gaps is worth a warning, beyond the count in the report.
MUCH = 0.25


class Cleaned(NamedTuple):
    runs: list[Run]  # with the ticks that had no row still absent
    ticks: list[np.ndarray]  # for each run, its rows' ticks from 0
    n_gaps: int
    counts: dict[str, int]
    warnings: list[str]


def clean_runs(logged: list[Run], names: list[str] | None, labels: list[str | None]) -> Cleaned:
    inputs = [run.inputs for run in logged if run.inputs is not None]
    padding = find_padding([r.states for r in logged], [r.times for r in logged], inputs or None)
    timed = list(map(_timed, logged, padding, labels))
    runs, clocks = [pair[0] for pair in timed if pair], [pair[1] for pair in timed if pair]
    if not runs:
        raise ValueError("states has no values: every cell is NaN.")
    sheet = Sheet(
        np.asfortranarray(np.concatenate([run.states for run in runs])),
        np.concatenate([run.times for run in runs]),
        np.repeat(np.arange(len(runs)), [len(run.times) for run in runs]),
        np.concatenate([_since_jump(run) for run in runs]),
        names,
    )
    missing = np.isnan(sheet.states)
    _note_padding(sheet, sum(int(mask.sum()) for mask in padding))
    _note_clocks(sheet, clocks)
    sheet.mask_codes()
    if len(empty := np.flatnonzero(np.isnan(sheet.states).all(0))):
        raise ValueError(
            f"states has no values in {name_columns(empty, names)}: every cell is NaN or a "
            "missing-value code. Leave out what was not measured."
        )
    sheet.mask_spikes()

    counts, begins = (np.concatenate(x) for x in zip(*map(count_ticks, clocks), strict=True))
    ticks = counts.cumsum()
    causes = np.concatenate([r.inputs for r in runs if r.inputs is not None]) if inputs else None
    whole = Run(sheet.times, sheet.states, causes)
    lost = _cut(sheet, ticks, begins)
    if causes is not None:
        lost |= ~np.isfinite(causes).all(1)
    kept = pieces(~np.isnan(sheet.states), lost, begins, MIN_ROWS)
    _note_losses(sheet, kept)
    if n_missing := sum(int(missing[rows].sum()) for rows in kept):
        sheet.counts["n_blank_cells"] = n_missing
    # A gap is a break between two rows that would have been of use, were their pieces longer.
    usable = np.flatnonzero(~lost & ~np.isnan(sheet.states).all(1))
    breaks = np.diff((begins | lost).cumsum()[usable]) > 0
    return Cleaned(
        [whole.part(rows) for rows in kept],
        [(ticks[rows] - ticks[rows.start]).astype(int) for rows in kept],
        int((breaks & (np.diff(sheet.run[usable]) == 0)).sum()),
        sheet.counts,
        sheet.warnings,
    )


def on_every_tick(run: Run, ticks: np.ndarray, held: tuple[bool, ...]) -> Run:
    """The run from time 0, with a row of NaN at each tick that had none."""
    states = np.full((ticks[-1] + 1, run.states.shape[1]), np.nan)
    states[ticks] = run.states
    times = np.interp(np.arange(len(states)), ticks, run.times - run.times[0])
    return Run(times, states, None if run.inputs is None else inputs_at(ticks, run.inputs, held))


def _timed(run: Run, padding: np.ndarray, label: str | None) -> tuple[Run, Clock] | None:
    """The run without its padding and its empty ends, at the times of measurement."""
    name = run_name(label)
    rows = np.flatnonzero(~padding & ~np.isnan(run.states).all(1))
    if not len(rows):
        return None
    check_order(run.times[rows], rows, name)
    if run.inputs is not None:
        check_inputs(run.inputs, rows, run_name(label, "inputs"))
    inner = slice(rows[0], rows[-1] + 1)
    known, run = rows - rows[0], run.part(inner)
    times = run.times
    if len(known) < len(times) and not (np.diff(times) > 0).all():
        # Empty rows need not have times.
        times = np.interp(np.arange(len(times)), known, times[known])
    clock = read_clock(times, run.states)
    check_distinct(clock.times[known], rows, name)
    return run._replace(times=clock.times), clock


def _since_jump(run: Run) -> np.ndarray:
    return np.full(len(run.times), np.inf) if run.inputs is None else rows_since_jump(run.inputs)


def _note_padding(sheet: Sheet, count: int) -> None:
    if count:
        sheet.counts["n_padded_rows"] = count
        sheet.warnings.append(
            f"Equal rows at the ends of runs look like padding, and {count:,} are set aside. Pass "
            "runs of different lengths as a list, or pad them with NaN."
        )


def _note_clocks(sheet: Sheet, clocks: list[Clock]) -> None:
    worst = max(clocks, key=lambda clock: clock.shift)
    if worst.shift > JITTER:
        sheet.warnings.append(
            "The time stamps come in bursts or late, while the states move as if measured evenly. "
            f"The rows are put on an even clock with a step of {worst.step:.4g}. If the true step "
            "is known, pass it as times."
        )


def _note_losses(sheet: Sheet, kept: list[slice]) -> None:
    known = ~np.isnan(sheet.states)
    lost = 1 - sum(int(known[rows].sum()) for rows in kept) / known.sum()
    if kept and lost > MUCH:
        missing = (~known).sum(0)
        gappy = np.flatnonzero(missing > missing.max() / 2)
        sheet.warnings.append(
            f"{lost:.0%} of the values are left out, since they lie in long gaps of other columns "
            f"or in pieces of under {MIN_ROWS} rows."
            + (f" Most are missing in {name_columns(gappy, sheet.names)}." if len(gappy) else "")
        )


def _cut(sheet: Sheet, ticks: np.ndarray, begins: np.ndarray) -> np.ndarray:
    """(N,) the rows in gaps that cannot be bridged. Marks in `begins` the row after each."""
    depth = np.zeros(len(ticks) + 1, int)
    for j in sheet.columns:
        column = sheet.column(j)
        cells = long_gaps(column, ticks)
        if j in sheet.periods:
            cells = np.union1d(cells, wraps(column, sheet.periods[j]))
        depth[column.rows[cells] + 1] += 1
        depth[column.rows[cells + 1]] -= 1
        begins[column.rows[cells + 1]] = True
    return depth.cumsum()[:-1] > 0
