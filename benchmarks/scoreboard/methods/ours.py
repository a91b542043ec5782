"""torchsec's defaults, through its public interface alone, so that any release can be scored."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from scoreboard.case import Described
from scoreboard.forecasting import Forecaster, Training
from scoreboard.simulation import DrivenTraining, Simulator
from torchsec import PCA, Delay, SECVectorField

TUNING_ROWS = 2000


def described(field: SECVectorField, predict: Callable[..., Any]) -> Described:
    return Described(predict, getattr(field.report, "model", None))


def _fit(runs: list[np.ndarray], step: float, **options: Any) -> Forecaster:
    field = SECVectorField().fit_trajectories(runs, step, **options)

    @torch.no_grad()
    def forecast(histories: np.ndarray, count: int) -> np.ndarray:
        return field.forecast(histories, step * np.arange(count + 1))[:, 1:].numpy()

    return described(field, forecast)


def _chosen_by_hand(training: Training) -> PCA | Delay:
    """What a careful user does with a release that cannot find the state."""
    if training.runs[0].shape[1] > 1:
        return PCA(5)
    runs = [run[-TUNING_ROWS:] for run in training.tuning_runs]

    def error(delay: Delay) -> float:
        try:
            return training.validation_error(
                _fit(runs, training.step, coordinates=delay, refine=False)
            )
        except (ValueError, FloatingPointError):  # such as delays longer than the history
            return np.inf

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # only the final fit's warnings count
        return min((Delay(3), Delay(5), Delay(4, 2)), key=error)


def ours(training: Training) -> Forecaster:
    if not training.hidden:
        return _fit(training.runs, training.step)
    try:
        return _fit(training.runs, training.step, coordinates="auto")
    except TypeError as error:
        if "got 'auto'" not in str(error):
            raise
    return _fit(training.runs, training.step, coordinates=_chosen_by_hand(training))


def ours_swept(training: Training) -> Forecaster:
    """The last column is a parameter, constant in each run. It becomes an input."""
    runs, values = [run[:, :-1] for run in training.runs], [run[0, -1:] for run in training.runs]
    field = SECVectorField().fit_trajectories(runs, training.step, inputs=values)

    @torch.no_grad()
    def forecast(histories: np.ndarray, count: int) -> np.ndarray:
        times = training.step * np.arange(count + 1)
        rows = np.repeat(histories[:, -1:], count, axis=1)
        for history, future in zip(histories, rows, strict=True):
            orbit = field.forecast(history[:, :-1], times, inputs=history[-1, -1:])
            future[:, :-1] = orbit[1:].numpy()
        return rows

    return described(field, forecast)


def ours_driven(training: DrivenTraining) -> Simulator:
    field = SECVectorField().fit_trajectories(
        training.outputs, training.step, inputs=training.inputs, coordinates="auto"
    )

    @torch.no_grad()
    def simulate(history: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        past, future = inputs[: len(history)], inputs[len(history) - 1 :]
        times = training.step * np.arange(len(future))
        return field.forecast(history, times, inputs=future, past_inputs=past)[1:].numpy()

    return described(field, simulate)
