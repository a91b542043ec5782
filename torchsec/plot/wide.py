"""Forecasts of many columns, as images: the truth, the forecast and its error."""

import math
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import Normalize

from torchsec.forecasting.bands import ForecastInterval
from torchsec.forecasting.labels import by_name, names_of
from torchsec.forecasting.stamps import as_vector, stamps_of
from torchsec.plot.view import as_clock, as_rows, label_time
from torchsec.support.errors import check_count


class Layer(NamedTuple):
    name: str
    rows: np.ndarray  # (T, d)
    colours: dict[str, Any]


def _layers(predicted: Any, times: Any, truth: Any, cmap: Any) -> tuple[np.ndarray, list[Layer]]:
    """The times, and what to show. Errors have the rows' own scale, so small ones look small."""
    middle = predicted.forecast if isinstance(predicted, ForecastInterval) else predicted
    rows, times = as_rows(middle, "predicted"), stamps_of(middle) if times is None else times
    clock = np.arange(len(rows)) if times is None else as_clock(times, "times")
    if clock.shape != rows.shape[:1]:
        raise ValueError(f"predicted has {len(rows)} rows, but times has shape {clock.shape}.")
    true = rows
    if truth is not None:
        true = as_rows(by_name(truth, names_of(middle), "truth"), "truth", rows.shape[1])
        if len(true) != len(rows):
            raise ValueError(f"truth has {len(true)} rows, but the forecast has {len(rows)}.")
    if not len(known := true[np.isfinite(true)]):
        raise ValueError("There is no finite value to draw.")
    low, high = np.quantile(known, [0.001, 0.999])
    span = high - low or 1.0
    colours = {"cmap": cmap, "norm": Normalize(low, low + span)}
    if truth is None:
        return clock, [Layer("forecast", rows, colours)]
    errors = Layer("error", rows - true, {"cmap": "RdBu_r", "norm": Normalize(-span, span)})
    return clock, [Layer("truth", true, colours), Layer("forecast", rows, colours), errors]


def _panels(ax: Any, shape: tuple[int, int], size: tuple[float, float], **options: Any) -> Any:
    if ax is None:
        return plt.subplots(*shape, figsize=size, layout="constrained", squeeze=False, **options)[1]
    if np.size(ax) != math.prod(shape):
        raise ValueError(f"ax must hold {shape[0]} by {shape[1]} axes, got {np.size(ax)}.")
    return np.reshape(ax, shape)


def _colour_bars(images: list[Any], panels: np.ndarray) -> None:
    """One for the truth and the forecast, and one for the error."""
    for k in range(0, len(images), 2):
        own = panels[k : k + 2].ravel().tolist()
        own[0].figure.colorbar(images[k], ax=own, pad=0.01, aspect=10 * len(images[k : k + 2]))


def frames(
    predicted: Any,
    times: Any = None,
    *,
    shape: tuple[int, int] | None = None,
    truth: Any = None,
    count: int = 7,
    cmap: Any = "magma",
    ax: Any = None,
) -> Any:
    """A few frames of a forecast film, between the true frames and the errors.

    Use it when the columns are the pixels of an image, or a field on a plane.

    Args:
        predicted: What `forecast` or `forecast_interval` returned for one start, (T, d).
        times: The forecast's, (T,). By default a DataFrame's own, or else the rows' numbers.
        shape: A frame's height and width, whose product is d. By default it is square.
        truth: Rows at the same times, (T, d). Without them only the forecast is drawn.
        count: How many frames, evenly spread from the first to the last.
        cmap: Matplotlib's colour map for the frames.
        ax: (3, count) axes, or `count` of them if there is no `truth`.

    Returns:
        The axes, (3, count) or (1, count). A shorter forecast has one for each of its rows.

    Raises:
        ValueError: If `predicted` is not one run, or another argument's shape does not match it.
    """
    clock, layers = _layers(predicted, times, truth, cmap)
    width = layers[0].rows.shape[1]
    sides = [math.isqrt(width)] * 2 if shape is None else np.ravel(shape).tolist()
    if len(sides) != 2 or math.prod(check_count("shape", x) for x in sides) != width:
        raise ValueError(
            f"shape must be a frame's (height, width), with {width} pixels in all, got {shape}. "
            "Columns along a line go to plot.space_time."
        )
    count = min(check_count("count", count), len(clock))
    shown = np.linspace(0, len(clock) - 1, count).round().astype(int)
    height = 1.3 * float(np.clip(sides[0] / sides[1], 0.4, 2))
    size = 1.3 * count + 1.1, height * len(layers) + 0.4
    panels, images = _panels(ax, (len(layers), count), size), []
    for layer, row in zip(layers, panels, strict=True):
        for k, panel in zip(shown, row, strict=True):
            image = panel.imshow(layer.rows[k].reshape(sides), **layer.colours)
            panel.set(xticks=[], yticks=[])
        row[0].set_ylabel(layer.name)
        images.append(image)
    dated = clock.dtype.kind == "M"
    titles = np.datetime_as_string(clock[shown], "auto") if dated else clock[shown]
    for title, panel in zip(titles, panels[0], strict=True):
        panel.set_title(title.replace("T", "\n") if dated else f"t = {title:g}", fontsize="medium")
    _colour_bars(images, panels)
    return panels


def space_time(
    predicted: Any, times: Any = None, *, truth: Any = None, cmap: Any = "viridis", ax: Any = None
) -> Any:
    """Every column of a forecast against time in one image, between the truth and the error.

    Use it for a field along a line, or for more columns than `plot.forecast` has panels.

    Args:
        predicted: What `forecast` or `forecast_interval` returned for one start, (T, d).
        times: The forecast's, (T,). By default a DataFrame's own, or else the rows' numbers.
        truth: Rows at the same times, (T, d). Without them only the forecast is drawn.
        cmap: Matplotlib's colour map for the rows.
        ax: Three axes, or one if there is no `truth`.

    Returns:
        The axes, (3,) or (1,).

    Raises:
        ValueError: If `predicted` is not one run, or another argument's shape does not match it.
    """
    clock, layers = _layers(predicted, times, truth, cmap)
    panels, images = _panels(ax, (len(layers), 1), (9, 0.6 + 1.5 * len(layers)), sharex=True), []
    for layer, (panel,) in zip(layers, panels, strict=True):
        cells = clock, np.arange(layer.rows.shape[1]), layer.rows.T
        images.append(panel.pcolormesh(*cells, shading="nearest", rasterized=True, **layer.colours))
        panel.set_ylabel(f"{layer.name}\ncolumn")
    label_time(panels[-1, 0], clock, getattr(as_vector(times), "name", None))
    _colour_bars(images, panels)
    return panels[:, 0]
