"""What interrupts a logger's measurements: rows of events, and fresh starts."""

import numpy as np

from torchsec.recordings.tables.clocks import as_floats, clock_columns
from torchsec.recordings.tables.table import Table, distinct_names
from torchsec.recordings.timekeeping import between_ticks, keeps_time


def _times(table: Table) -> tuple[list[str], np.ndarray | None]:
    """The columns that may be the time, and the values of the finest."""
    sure, likely = clock_columns(table, list(table.frame.columns))
    best = max(sure or likely, key=lambda name: table.frame[name].nunique(), default=None)
    return sure + likely, None if best is None else as_floats(table.frame[best])


def number_segments(table: Table, starts: list[int]) -> None:
    """Blocks of settings end before these rows. Unless the clock runs on across every block, the
    stretches between them are runs, which a new column numbers."""
    starts = [row for row in starts if 0 < row < len(table.frame)]
    if not starts:
        return
    rows, (_, times) = np.array(starts), _times(table)
    if times is not None:
        rows = rows[times[rows] <= times[rows - 1]]
    if len(rows):
        table.run = distinct_names([*table.frame.columns, "segment"])[-1]
        numbers = 1.0 + np.searchsorted(rows, np.arange(len(table.frame)), "right")
        table.frame = table.frame.assign(**{table.run: numbers})
        table.notes.append(
            f"The log starts afresh on {table.place(rows[0])}, so the column {table.run!r} "
            f"numbers its {len(rows) + 1} runs."
        )


def drop_events(table: Table) -> None:
    """Drop the rows that have a time and a remark, no measurement, and no place on the clock."""
    frame = table.frame
    numeric = [name for name in frame if frame[name].dtype.kind in "fiu"]
    if not table.text or not any(frame[name].hasnans for name in numeric):
        return
    clocks, times = _times(table)
    if times is None:
        return
    measured = [
        name
        for name in numeric
        if name not in (*clocks, table.run)
        and (frame[name].hasnans or not keeps_time(name, as_floats(frame[name]), times))
    ]
    empty = frame[measured].isna().all(axis=1).to_numpy()
    if empty.all():
        return
    # A column that most measurements fill labels them, and holds no remarks.
    remarks = [name for name in table.text if frame[name][~empty].notna().mean() < 0.5]
    events = frame[remarks].notna().any(axis=1).to_numpy() & between_ticks(times, empty)
    if events.any():
        table.notes.append(
            f"Rows with an event and no measurement were skipped: {events.sum():,}, from "
            f"{table.place(int(events.argmax()))}."
        )
        table.frame = frame[~events].reset_index(drop=True)
        table.lines = None if table.lines is None else table.lines[~events]
