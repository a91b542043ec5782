"""Tables' times: reading a history's, and putting them on a forecast."""

import datetime
import re
from typing import Any

import numpy as np
from torch import Tensor

from torchsec.forecasting.labels import meaningful, names_of
from torchsec.recordings.frames import SAME_CLOCK, time_level
from torchsec.recordings.runs import Recording, as_seconds, column_names


def as_vector(times: Any) -> Any:
    """Times, from a DataFrame whose one column they are."""
    return times.iloc[:, 0] if hasattr(times, "iloc") and times.shape[1:] == (1,) else times


def is_dated(times: Any) -> bool:
    """Whether times (T,) are dates or durations, and so count in seconds."""
    if isinstance(times, Tensor | range) or np.ndim(times) != 1 or not len(times):
        return False
    first = next(iter(times))
    if isinstance(first, str):
        return bool(re.match(r"\d{4}-\d\d-\d\d", first))
    kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(first, kinds) or hasattr(first, "to_timestamp")


def _parsed(index: Any) -> Any:
    """A pandas index, with dates in place of their text. Offsets that change become UTC."""
    if not (is_dated(index) and isinstance(index[0], str)):
        return index
    import pandas as pd

    zoned = re.search(r"(Z|:\d\d(\.\d+)?[-+]\d\d:?\d\d)$", index[0]) is not None
    return pd.to_datetime(index, format="ISO8601", utc=zoned)


def stamps_of(table: Any, time_name: str | None = None) -> Any:
    """What could be a table's times, as an index: the column of that name, or its own index."""
    if not hasattr(table, "iloc") or not len(table):
        return None
    index = table.index
    if index.nlevels > 1:
        index = index.get_level_values(time_level(index, time_name))
    if time_name in (columns := column_names(table) or []):
        index = table.set_index(table.columns[columns.index(time_name)]).index
    counted = type(index).__name__ == "RangeIndex" and index.name is None
    index = _parsed(index)
    return index if not counted and (index.dtype.kind in "fiu" or is_dated(index)) else None


def time_label(states: Any, times: Any, recording: Recording) -> str | None:
    """The name of the labels that hold a recording's times, "" if they have none, or None."""
    if recording.time_name is not None or times is None:
        return recording.time_name or ""
    table = states[0] if isinstance(states, list | tuple) else getattr(states, "obj", states)
    stamps = stamps_of(table)
    if stamps is None or len(stamps) < 2:
        return None
    # The index may count in another unit than the times that were given.
    own, step = (
        np.median(np.diff(x)) for x in (as_seconds(stamps, "index"), recording.runs[0].times)
    )
    if abs(own - step) <= SAME_CLOCK * step:
        return stamps.name if isinstance(stamps.name, str) else ""
    return None


def _lead(stamps: Any, times: Any) -> float | None:
    """From the last stamp to the first of times, if they are of one kind."""
    first = next(iter(as_vector(times)))
    if (dated := is_dated(stamps)) != is_dated(as_vector(times)):
        return None
    try:
        if dated:
            return float(as_seconds(stamps[-1:].insert(1, first), "times")[1])
        return float(first - stamps[-1])
    except (TypeError, ValueError):  # such as dates with a time zone and without
        return None


def history_stamps(field: Any, history: Any, times: Any) -> Any:
    """The history's times, where its labels are known to count as the field does."""
    stamps = stamps_of(history, field.time_name or None)
    if stamps is None:
        return None
    if stamps.dtype.kind in "iu":  # often the rows' numbers in a longer table
        return stamps if stamps.name is not None and stamps.name == field.time_name else None
    lead = _lead(stamps, times)
    shared = lead is not None if is_dated(stamps) else lead == 0
    return stamps if shared or field.time_name is not None else None


def mismatch(stamps: Any, times: Any, step: float | None) -> str | None:
    """What to tell a caller whose history seems not to end at `times[0]`."""
    lead, first = _lead(stamps, times), next(iter(as_vector(times)))
    if lead is None or step is None or abs(lead) <= step / 2:
        return None
    # Numbers may count from any origin, but one within the history or just after it is a slip.
    if not is_dated(stamps) and (first == 0 or not stamps[0] - stamps[-1] < lead < 1.5 * step):
        return None
    return (
        f"times begins at {first}, but the last row of history is at {stamps[-1]}, and a forecast "
        "takes that row to stand at times[0]. Begin times there, or cut history with iloc."
    )


def frame_of(field: Any, rows: Tensor, history: Any, times: Any) -> Any:
    """Rows (..., T, m) as a DataFrame. A batch gets the index (run, time)."""
    try:
        import pandas as pd
    except ImportError:
        raise ModuleNotFoundError("as_frame=True needs pandas: pip install pandas") from None

    times = as_vector(times)
    index = _parsed(pd.Index(times.detach().cpu().numpy() if isinstance(times, Tensor) else times))
    stamps = history_stamps(field, history, times)
    if stamps is not None and is_dated(stamps) and (not is_dated(index) or index.dtype.kind == "m"):
        last = stamps[-1].to_timestamp() if hasattr(stamps[-1], "to_timestamp") else stamps[-1]
        ahead = as_seconds(index, "times")
        ahead = pd.to_timedelta(np.round((ahead - ahead[0]) * 1e9).astype(np.int64), "ns")
        index = ahead + (pd.Timestamp(last) if type(last) is datetime.date else last)
    index = index.rename(index.name or field.time_name or getattr(stamps, "name", None) or "time")
    if rows.ndim > 2:
        runs = range(rows.shape[:-2].numel())
        index = pd.MultiIndex.from_product([runs, index], names=["run", index.name])
    names = meaningful(field.coordinates.columns) or meaningful(names_of(history))
    values = rows.detach().cpu().reshape(-1, rows.shape[-1])
    values = values if values.dtype.itemsize >= 4 else values.float()
    return pd.DataFrame(
        values.numpy(), index, names if len(names or ()) == rows.shape[-1] else None
    )
