"""The picture of `learn --plot`: forecasts of rows that their model never saw."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchsec.cli import models
from torchsec.cli.logs import Log, usual_step
from torchsec.forecasting.bands import ForecastInterval
from torchsec.storage.files import write_atomically

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
HELD_OUT_SHARE = 0.2
# More forecasts, or shorter ones, could not be told apart.
MAX_FORECASTS, MIN_ROWS = 4, 10
LEVEL = 0.9


def check_format(path: str) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"--plot {path}: end its name in {', '.join(FORMATS)}.")
    import torchsec.plot  # noqa: F401 - says so if Matplotlib is missing


def hold_out(log: Log) -> tuple[list[pd.DataFrame], pd.DataFrame, int]:
    """The runs to fit, the run to forecast, and how many of its rows are among those fitted."""
    runs = [run[log.measured(run)] if log.roles.time else _trimmed(run, log) for run in log.runs]
    count = round(HELD_OUT_SHARE * sum(map(len, runs)))
    # The last run, unless that is a stub.
    shown = next(run for run in runs[::-1] if 2 * len(run) >= max(map(len, runs)))
    seen = len(shown) - count if len(shown) >= 2 * count else 0
    kept = [run.iloc[:seen] if run is shown else run for run in runs]
    return [run for run in kept if len(run)], shown, seen


def _trimmed(run: pd.DataFrame, log: Log) -> pd.DataFrame:
    return run.iloc[: np.flatnonzero(log.measured(run)).max(initial=-1) + 1]


def draw_held_out(log: Log, path: str, clean: bool) -> None:
    """Fit again without the rows that `hold_out` names, and save a picture of their forecasts."""
    import matplotlib.pyplot as plt

    from torchsec import plot

    fitted, run, seen = hold_out(log)
    field, states = models.fit(log, fitted, clean), log.roles.states
    assert field.report is not None
    needed = min(field.report.history_rows or 1, len(run) // 4)
    first = max(seen, needed, field.coordinates.n_past + 1)
    # Long enough to show where the forecasts are lost.
    trusted = (field.report.trusted_horizon or 0) / (usual_step(log.steps()) or 1)
    length = max(round(1.5 * trusted), MIN_ROWS)
    starts = range(first, len(run) - 1, length)[:MAX_FORECASTS]
    if not starts:
        raise ValueError("The runs are too short to hold any rows out.")
    truth = run.iloc[first - 1 : starts[-1] + length].set_index(log.time)[states]
    axes: Any = None
    for start in starts:
        past, future = log.history(run.iloc[:start]), run.iloc[start : start + length]
        future = future.drop_duplicates(log.time)
        future = future[future[log.time] > past[log.time].iloc[-1]]
        middle, *edges = models.predict(field, log, past, future, LEVEL)
        frame = pd.DataFrame(middle, pd.Index(future[log.time]), states)
        band = ForecastInterval(frame, *map(torch.from_numpy, edges))
        axes = plot.forecast(band, truth=truth if axes is None else None, ax=axes)
        for panel in np.ravel(axes):
            panel.plot(*panel.lines[-1].get_xydata()[0], "o", color="k", ms=3)
    figure = np.ravel(axes)[0].figure
    figure.suptitle("Forecasts of rows left out of the fit, from the dots, with 90% bands")
    try:
        figure.savefig(stream := io.BytesIO(), format=Path(path).suffix[1:].lower(), dpi=130)
    finally:
        plt.close(figure)
    write_atomically(path, stream.getvalue())
