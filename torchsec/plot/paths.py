"""Orbits, in space and against time."""

from typing import Any

import numpy as np

from torchsec.forecasting.labels import by_name, names_of
from torchsec.forecasting.stamps import as_vector
from torchsec.plot.view import (
    TRUE,
    View,
    as_clock,
    as_numpy,
    column_labels,
    label_time,
    legend,
    new_axes,
)

MAX_SERIES = 4


def _runs(states: Any, name: str) -> np.ndarray:
    """(T, B, d), with NaN from where an orbit has overflowed."""
    array = as_numpy(states, name)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim < 2 or not array.size:
        raise ValueError(f"{name} must have shape (T, d) or (T, B, d), got {array.shape}.")
    return np.where(np.isfinite(array), array, np.nan).reshape(len(array), -1, array.shape[-1])


def _pair(states: Any, truth: Any) -> tuple[np.ndarray, np.ndarray | None]:
    truth = by_name(truth, names_of(states), "truth")
    ours, true = _runs(states, "states"), None if truth is None else _runs(truth, "truth")
    if true is not None and true.shape[2] != ours.shape[2]:
        raise ValueError(f"truth has {true.shape[2]} columns, but states has {ours.shape[2]}.")
    return ours, true


def orbits(states: Any, truth: Any = None, *, ax: Any = None) -> Any:
    """Orbits in the state's space, each from a dot. Use it to see their shape and any drift.

    Args:
        states: As `odeint` returns them, (T, d) or (T, B, d). Values that overflowed are left out.
        truth: Orbits to draw beneath in grey, of any length and number. They set the limits.
        ax: Axes to draw on, 2-D or 3-D. By default new ones, 3-D for more than two columns.

    Returns:
        The axes.

    Raises:
        ValueError: If a shape is wrong, the columns differ, or no state is finite.
    """
    ours, true = _pair(states, truth)
    view = View(
        (ours if true is None else true).reshape(-1, ours.shape[2]),
        ax,
        names_of(states) or names_of(truth),
    )
    for k, orbit in enumerate([] if true is None else true.swapaxes(0, 1)):
        view.ax.plot(*view(orbit).T, color=TRUE, lw=2.5, alpha=0.6, label=None if k else "true")
    for k, orbit in enumerate(ours.swapaxes(0, 1)):
        view.ax.plot(
            *view(orbit).T, "-o", markevery=[0], ms=4, lw=0.8, label=None if k else "learned"
        )
    if true is not None:
        legend(view.ax)
    return view.frame(0.06 if view.dim == 2 else 0.02)


def time_series(times: Any, states: Any, truth: Any = None, *, ax: Any = None) -> Any:
    """One orbit's columns against time in one axes; past four, three principal components.

    Use it for a solver's orbit. `forecast` also draws a history and a band.

    Args:
        times: (T,), numbers or dates.
        states: (T, d).
        truth: (T, d), drawn beneath in grey.
        ax: Axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If there are several orbits, or the shapes do not match.
    """
    clock, (ours, true) = as_clock(times, "times"), _pair(states, truth)
    runs = [ours] if true is None else [ours, true]
    if clock.ndim != 1 or any(run.shape[:2] != (len(clock), 1) for run in runs):
        raise ValueError(
            f"Pass times (T,) and one orbit (T, d), got {clock.shape} and {np.shape(states)}."
        )
    series = [run[:, 0] for run in runs]
    labels = column_labels(names_of(states) or names_of(truth), ours.shape[2])
    if len(labels) > MAX_SERIES:
        known = series[-1][np.isfinite(series[-1]).all(1)]
        axes = np.linalg.svd(known - known.mean(0), full_matrices=False).Vh[:3].T
        series = [(rows - known.mean(0)) @ axes for rows in series]
        labels = [f"PC {k + 1}" for k in range(axes.shape[1])]
    ax = new_axes(size=(7, 3.2)) if ax is None else ax
    if true is not None:
        ax.plot(clock, series[1], color=TRUE, lw=3.5, alpha=0.6)[0].set_label("true")
    for column, label in zip(series[0].T, labels, strict=True):
        ax.plot(clock, column, lw=1, label=label)
    label_time(ax, clock, getattr(as_vector(times), "name", None))
    ax.margins(x=0, y=0.08)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=1)
    return ax
