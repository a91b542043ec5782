"""A model and a run's rows: fitting, saving and predicting, as both commands need them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import safetensors

from torchsec.cli.logs import Log, elapsed
from torchsec.field import SECVectorField
from torchsec.storage.files import write_model

RUN_KEY = "run_column"


def fit(log: Log, runs: list[pd.DataFrame], clean: bool) -> SECVectorField:
    """The default fit, with automatic coordinates, to these of the log's runs."""
    roles = log.roles
    names = [*roles.states, *roles.inputs]
    if roles.time is not None:
        names.append(roles.time)
        runs = [run[run[roles.time].notna()] for run in runs]
    states = runs[0][names]
    if roles.run is not None:
        labels = np.repeat([str(run[roles.run].iloc[0]) for run in runs], list(map(len, runs)))
        states = pd.concat(runs)[names].groupby(labels, sort=False)
    try:
        return SECVectorField().fit_trajectories(
            states,
            roles.time or roles.step,
            inputs=roles.inputs or None,
            coordinates="auto",
            clean=clean,
        )
    except ValueError as error:
        # Rows that are stamped in packets may repeat a time, so only the fit can refuse them.
        if "repeat" in str(error):
            log.require_distinct_times()
        raise


def save(field: SECVectorField, run: str | None, path: str) -> None:
    """The field knows its columns, but for that of the runs. The file's header keeps that."""
    notes = None if run is None else {RUN_KEY: run}
    write_model(path, field.state_dict(), field._arguments(), notes=notes)


def load(path: str) -> tuple[SECVectorField, str | None]:
    """The field, and the name of the runs' column."""
    if not Path(path).expanduser().exists():
        raise FileNotFoundError(f"There is no model {path}. torchsec learn makes one.")
    return SECVectorField.load(path), _header(Path(path).expanduser()).get(RUN_KEY)


def _header(path: Path) -> dict[str, str]:
    with safetensors.safe_open(path, "pt") as file:
        return file.metadata()


def predict(
    field: SECVectorField, log: Log, past: pd.DataFrame, future: pd.DataFrame, level: float | None
) -> list[np.ndarray]:
    """The states at the rows of `future`, then any band's lower and upper edges."""
    roles = log.roles
    times = elapsed(pd.concat([past[log.time], future[log.time]]))
    times = times - times[len(past) - 1]
    # Labelled times let the field bring a history at another rate to its own.
    history = pd.DataFrame(past[roles.states].to_numpy(), times[: len(past)])
    given: dict[str, Any] = {}
    if roles.inputs:
        log.require_inputs(past)
        log.require_inputs(future)
        causes = np.concatenate([rows[roles.inputs].to_numpy() for rows in (past, future)])
        given = {"inputs": causes[len(past) - 1 :], "past_inputs": causes[: len(past)]}
    ahead = times[len(past) - 1 :]
    if level is None:
        parts = [field.forecast(history, ahead, **given)]
    else:
        band = field.forecast_interval(history, ahead, level=level, **given)
        parts = [band.forecast, band.lower, band.upper]
    return [part.detach().double().numpy()[1:] for part in parts]
