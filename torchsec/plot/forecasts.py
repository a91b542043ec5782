"""A forecast against time, with its history, its band and the truth."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from torchsec.forecasting.bands import ForecastInterval
from torchsec.forecasting.labels import by_name, names_of
from torchsec.forecasting.stamps import as_vector, stamps_of
from torchsec.plot.view import LEARNED, TRUE, as_clock, as_rows, column_labels, label_time

# More panels than this do not fit on a page.
MAX_PANELS = 6


def forecast(
    predicted: Any,
    times: Any = None,
    *,
    history: Any = None,
    truth: Any = None,
    ax: Any = None,
) -> Any:
    """A forecast against time with its band, in one panel for each column, up to six.

    For more columns than that, use `frames` or `space_time`.

    Args:
        predicted: What `forecast` or `forecast_interval` returned for one start, (T, d).
        times: The forecast's, (T,). A DataFrame brings its own.
        history: Rows (H, d) up to `times[0]`: a table with times, or rows one forecast step apart.
        truth: Rows (T, d) at `times`, or a table with times of its own.
        ax: One axes for each of the leading columns. Pass them again to add another forecast.

    Returns:
        The axes, as an array if there are several.

    Raises:
        ValueError: If there are no times, several runs, or shapes that do not match.
    """
    band = predicted if isinstance(predicted, ForecastInterval) else None
    middle = predicted if band is None else band.forecast
    rows = as_rows(middle, "predicted")
    if times is None and (times := stamps_of(middle)) is None:
        raise ValueError("Pass times, or a forecast that was made with as_frame=True.")
    clock, time_name = as_clock(times, "times"), getattr(as_vector(times), "name", None)
    if clock.shape != rows.shape[:1]:
        raise ValueError(f"predicted has {len(rows)} rows, but times has shape {clock.shape}.")
    names = names_of(middle) or names_of(truth) or names_of(history)
    layers = []
    for name, table, style in (
        ("truth", truth, {"color": TRUE, "lw": 2.2}),
        ("history", history, {"color": "0.2", "lw": 1}),
    ):
        if table is not None:
            values = as_rows(by_name(table, names, name), name, rows.shape[1])
            at = _times_of(stamps_of(table, time_name), len(values), clock, name)
            layers.append((at, values, {**style, "label": name}))
    layers.append((clock, rows, {"color": LEARNED, "lw": 1.2, "label": "forecast"}))

    if ax is None:
        count = min(rows.shape[1], MAX_PANELS)
        size = 8, 1.3 + 1.7 * count
        ax = plt.subplots(count, sharex=True, figsize=size, layout="constrained")[1]
    panels = np.ravel(ax)
    if len(panels) > rows.shape[1]:
        raise ValueError(f"ax has {len(panels)} axes, but there are {rows.shape[1]} columns.")
    labels = column_labels(names, rows.shape[1])
    for k, panel in enumerate(panels):
        for at, values, style in layers:
            known = np.isfinite(values[:, k])
            # A value between two blanks makes no line.
            alone = known & ~np.r_[False, known[:-1]] & ~np.r_[known[1:], False]
            dots = {"marker": ".", "markevery": list(alone)} if alone.any() else {}
            panel.plot(at, values[:, k], **style, **dots)
        if band is not None:
            edges = (as_rows(x, "The band")[:, k] for x in (band.lower, band.upper))
            panel.fill_between(clock, *edges, color=LEARNED, alpha=0.2, lw=0, label="band")
        panel.set_ylabel(labels[k])
        panel.margins(x=0, y=0.08)
    label_time(panels[-1], clock, time_name)
    handles, texts = panels[0].get_legend_handles_labels()
    entries = dict(zip(texts, handles, strict=True))
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    panels[0].legend(entries.values(), entries, ncols=4, frameon=False, **place)
    return ax


def _times_of(stamps: Any, count: int, clock: np.ndarray, name: str) -> np.ndarray:
    """A table's own times if they are on the forecast's clock, or else those of its place."""
    own = None if stamps is None else as_clock(stamps, f"The times of {name}")
    if own is not None and own.dtype.kind != clock.dtype.kind:
        own = None
    step = clock[1] - clock[0] if len(clock) > 1 else clock[0] - clock[0]
    if name == "history":
        # The last row stands at the forecast's first time, whatever the origin of its labels.
        counted = own is None or (stamps.dtype.kind in "iu" and own[-1] != clock[0])
        return clock[0] + (step * np.arange(1 - count, 1) if counted else own - own[-1])  # type: ignore[index]
    if own is not None and (count != len(clock) or abs(own[0] - clock[0]) <= 2 * step):
        return own
    if count != len(clock):
        raise ValueError(f"truth has {count} rows, but the forecast has {len(clock)}.")
    return clock
