"""Axes, and the map from states to what they show."""

import datetime
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.dates import ConciseDateFormatter

from torchsec.forecasting.labels import meaningful
from torchsec.forecasting.stamps import as_vector, is_dated
from torchsec.tensors.arrays import CPU, as_array, to_double

TRUE, LEARNED = "0.68", "C0"
# Degrees. High enough to look into a torus.
ELEVATION = 40


def as_numpy(values: Any, name: str) -> np.ndarray:
    return to_double(as_array(values, name), CPU).numpy()


def as_rows(table: Any, name: str, width: int | None = None) -> np.ndarray:
    """One run, (T, d)."""
    rows = as_numpy(table, name)
    if rows.ndim == 1:
        rows = rows[:, None] if width in (None, 1) else rows[None]
    several = hasattr(table, "iloc") and len(table.index.get_level_values(0).unique()) > 1
    if several and table.index.nlevels > 1:
        raise ValueError(f"{name} holds several runs. Draw one at a time.")
    if rows.ndim != 2 or not rows.size or rows.shape[1] != (width or rows.shape[1]):
        raise ValueError(f"{name} must be one run, (T, {width or 'd'}), got {rows.shape}.")
    return rows


def as_text(name: object) -> str:
    """A user's name, which Matplotlib must read neither as a formula nor as a hidden label."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def column_labels(names: list[str] | None, count: int) -> list[str]:
    if (names := meaningful(names)) and len(names) == count:
        return list(map(as_text, names))
    return [f"$y_{{{k + 1}}}$" if k > 8 else f"$y_{k + 1}$" for k in range(count)]


def as_clock(times: Any, name: str) -> np.ndarray:
    """Times as Matplotlib takes them: numbers, or dates as the local clock shows them."""
    times = as_vector(times)
    if not is_dated(times):
        return as_numpy(times, name)
    stamps = [x.to_timestamp() if hasattr(x, "to_timestamp") else x for x in times]
    if isinstance(stamps[0], str):
        stamps = list(map(datetime.datetime.fromisoformat, stamps))
    if isinstance(stamps[0], datetime.timedelta | np.timedelta64):
        return np.array(stamps, "timedelta64[us]") / np.timedelta64(1, "s")
    naive = [x.replace(tzinfo=None) if getattr(x, "tzinfo", None) else x for x in stamps]
    return np.array(naive, "datetime64[us]")


def label_time(ax: Any, clock: np.ndarray, name: object) -> None:
    if dated := clock.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set_xlabel(as_text(name) if isinstance(name, str) and name else "" if dated else "t")


def new_axes(dim: int = 2, size: tuple[float, float] = (5.5, 4.5)) -> Any:
    figure = plt.figure(figsize=size, layout="constrained")
    return figure.add_subplot(projection="3d" if dim > 2 else None)


def legend(ax: Any) -> None:
    """Below the axes, where it hides nothing."""
    drop = 0.0 if ax.name == "3d" else -0.14
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, drop), ncols=4, frameon=False)


class View:
    """Shows states like `points` (N, d) on `ax`, or on new axes that suit them."""

    def __init__(self, points: np.ndarray, ax: Any, names: list[str] | None = None) -> None:
        d = points.shape[1]
        points = points[np.isfinite(points).all(1)]
        if not len(points):
            raise ValueError("There is no finite state to draw.")
        self.ax = new_axes(d) if ax is None else ax
        self.dim = 3 if self.ax.name == "3d" else 2
        self.centre, self.axes = np.zeros(d), np.eye(d, self.dim)
        labels = [*column_labels(names, d), "", ""][: self.dim]
        if d > self.dim:
            self.centre = points.mean(0)
            probes = points[:: max(len(points) // 2000, 1)] - self.centre
            self.axes = np.linalg.eigh(probes.T @ probes)[1][:, : -self.dim - 1 : -1]
            labels = [f"PC {k + 1}" for k in range(self.dim)]
        self.ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))

        shown = self(points)
        self.low, self.high = shown.min(0), shown.max(0)
        self.sizes = self.high - self.low
        # Columns of one kind keep their proportions. Others each fill their axis.
        self.equal = d != 2 or self.sizes.max() < 4 * self.sizes.min()
        if self.dim == 3:
            self.equal = d > 3 or self.sizes.max() < 8 * self.sizes.min()
        if self.equal:
            self.sizes = np.maximum(self.sizes, 0.25 * self.sizes.max())
        self.sizes = np.where(self.sizes > 0, self.sizes, 1.0)
        self.units = np.full(self.dim, self.sizes.max()) if self.equal else self.sizes

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return (states - self.centre) @ self.axes

    def frame(self, margin: float = 0.08) -> Any:
        """Set the limits and proportions, and return the axes."""
        middle, half = (self.low + self.high) / 2, self.sizes / 2 + margin * self.units
        limits = zip(middle - half, middle + half, strict=True)
        self.ax.set(**dict(zip(("xlim", "ylim", "zlim"), limits, strict=False)))
        if self.dim == 3:
            self.ax.set_box_aspect(half / self.units)
            self.ax.view_init(elev=ELEVATION)
            self.ax.locator_params(nbins=3)
        elif self.equal:
            self.ax.set_aspect("equal")
        return self.ax
