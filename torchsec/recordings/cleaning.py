"""The optional step of reading: runs as they were logged, to runs of true measurements."""

from dataclasses import replace

import numpy as np

from torchsec.recordings.angles import wraps
from torchsec.recordings.artefacts import Sheet
from torchsec.recordings.assembly import NO_VALUES, Hold, assemble, count_rows, timed
from torchsec.recordings.checks import MIN_ROWS
from torchsec.recordings.clocks import Clock
from torchsec.recordings.gaps import count_ticks, long_gaps, pieces
from torchsec.recordings.inputs import rows_since_jump
from torchsec.recordings.layouts import name_columns
from torchsec.recordings.padding import find_padding
from torchsec.recordings.records import Recording, Run
from torchsec.recordings.repeats import TWICE
from torchsec.recordings.rests import without_rests

# Stamps that move by less than this many steps keep their ticks, which is worth no warning.
JITTER = 0.75
# Losing this share of the values to gaps is worth a warning, beyond the count in the report.
MUCH = 0.25


def cleaned(logged: Recording, labels: list[str | None], hold: Hold, drop_rests: bool) -> Recording:
    """Set the artefacts aside, bridge short gaps, and split the runs at the others."""
    # Slow sensors come first, since their repeats would pass for padding or for rests.
    intervals = _sheet(logged.runs, logged.columns).update_intervals()
    runs, clocks, n_padded = _unpadded(logged.runs, labels, intervals)
    sheet = _sheet(runs, logged.columns)
    missing = np.isnan(sheet.states)
    _note_padding(sheet, n_padded)
    _note_clocks(sheet, clocks)
    repeats = sheet.mask_repeats(intervals)
    sheet.mask_codes()
    if len(empty := np.flatnonzero(np.isnan(sheet.states).all(0))):
        raise ValueError(
            f"states has no values in {name_columns(empty, logged.columns)}: every cell is NaN or "
            "a missing-value code. Leave out what was not measured."
        )
    sheet.mask_spikes()

    counts, begins = (np.concatenate(x) for x in zip(*map(count_ticks, clocks), strict=True))
    ticks = counts.cumsum()
    inputs = [run.inputs for run in runs if run.inputs is not None]
    whole = Run(sheet.times, sheet.states, np.concatenate(inputs) if inputs else None)
    lost = _cut(sheet if intervals else sheet.condensed(), ticks, begins, intervals)
    if whole.inputs is not None:
        lost |= ~np.isfinite(whole.inputs).all(1)
    # A repeat shows that its sensor was working, so it costs no rows.
    logging = ~np.isnan(sheet.states) | repeats
    kept = pieces(logging, lost, begins, MIN_ROWS)
    kept = [rows for rows in kept if not np.isnan(sheet.states[rows]).all(0).any()]
    _require_pieces(kept, sheet.warnings)
    _note_losses(sheet, kept)
    if n_missing := sum(int((missing[rows] | repeats[rows]).sum()) for rows in kept):
        sheet.counts["n_blank_cells"] = n_missing
    # Count the breaks between usable rows, including those of pieces that were too short to keep.
    usable = np.flatnonzero(~lost & logging.any(1))
    breaks = np.diff((begins | lost).cumsum()[usable]) > 0
    recording = replace(
        assemble(logged, [(whole.part(rows), ticks[rows]) for rows in kept], hold),
        n_gaps=int((breaks & (np.diff(sheet.run[usable]) == 0)).sum()),
        set_aside=sheet.counts,
        warnings=[*logged.warnings, *sheet.warnings],
        slow_columns=tuple(intervals),
    )
    return _moving(recording, max(intervals.values(), default=1)) if drop_rests else recording


def _sheet(runs: list[Run], names: list[str] | None) -> Sheet:
    states = np.empty((count_rows(runs), runs[0].states.shape[1]), order="F")
    return Sheet(
        np.concatenate([run.states for run in runs], out=states),
        np.concatenate([run.times for run in runs]),
        np.repeat(np.arange(len(runs)), [len(run.times) for run in runs]),
        np.concatenate([_since_jump(run) for run in runs]),
        names,
    )


def _unpadded(
    logged: list[Run], labels: list[str | None], intervals: dict[int, float]
) -> tuple[list[Run], list[Clock], int]:
    """The runs without their padding and their empty ends, their clocks, and the padded rows."""
    inputs = [run.inputs for run in logged if run.inputs is not None]
    # If every sensor is slow, whole rows repeat between updates.
    n_equal = TWICE * min(intervals.get(j, 0) for j in range(logged[0].states.shape[1]))
    tables, stamps = [run.states for run in logged], [run.times for run in logged]
    padding = find_padding(tables, stamps, inputs or None, n_equal)
    found = [
        timed(run, rows, label)
        for run, padded, label in zip(logged, padding, labels, strict=True)
        if len(rows := np.flatnonzero(~padded & ~np.isnan(run.states).all(1)))
    ]
    if not found:
        raise ValueError(NO_VALUES)
    n_padded = sum(int(padded.sum()) for padded in padding)
    return [run for run, _ in found], [clock for _, clock in found], n_padded


def _moving(recording: Recording, interval: float) -> Recording:
    runs = [part for run in recording.runs for part in without_rests(run, interval)]
    n_resting = count_rows(recording.runs) - count_rows(runs)
    return replace(recording, runs=runs, n_dropped_rows=recording.n_dropped_rows + n_resting)


def _require_pieces(kept: list[slice], warnings: list[str]) -> None:
    if not kept:
        problem = (
            f"Every run is too short once split at NaN and pauses: one needs {MIN_ROWS} values of "
            "each column with no long gap between them. Leave out columns that are mostly missing."
        )
        raise ValueError(" ".join([problem, *warnings]))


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
    if lost > MUCH:
        missing = (~known).sum(0)
        gappy = np.flatnonzero(missing > missing.max() / 2)
        sheet.warnings.append(
            f"{lost:.0%} of the values are left out, since they lie in long gaps of other columns "
            f"or in pieces of under {MIN_ROWS} rows."
            + (f" Most are missing in {name_columns(gappy, sheet.names)}." if len(gappy) else "")
        )


def _cut(
    sheet: Sheet, ticks: np.ndarray, begins: np.ndarray, intervals: dict[int, float]
) -> np.ndarray:
    """(N,) the rows in gaps that cannot be bridged. Marks in `begins` the row after each."""
    depth = np.zeros(len(ticks) + 1, int)
    for j in sheet.columns:
        column = sheet.column(j)
        cells = long_gaps(column, ticks / intervals.get(j, 1))
        if j in intervals:
            # The wait for a slow sensor's next update is no gap.
            cells = cells[np.diff(ticks[column.rows])[cells] >= TWICE * intervals[j]]
        if j in sheet.periods:
            cells = np.union1d(cells, wraps(column, sheet.periods[j]))
        depth[column.rows[cells] + 1] += 1
        depth[column.rows[cells + 1]] -= 1
        begins[column.rows[cells + 1]] = True
    return depth.cumsum()[:-1] > 0
