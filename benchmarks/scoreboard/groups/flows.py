"""Chaotic flows from `dysts`, each under five conditions, scored by valid time."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

from scoreboard.case import Case, Measure, Scores
from scoreboard.forecasting import Forecaster, Forecasting, Training, spread, windows
from scoreboard.methods import FORECASTERS
from scoreboard.methods.ours import ours

# Names from M to Z are kept unseen, as a test of defaults that were chosen here.
FLOWS = (
    *("Aizawa", "Chen", "Dadras", "Hadley", "Halvorsen", "HindmarshRose", "HyperCai", "Lorenz"),
    *("Blasius", "CellularNeuralNetwork", "Chua", "Colpitts"),  # not polynomial
)
QUICK = ("Lorenz", "Aizawa", "Colpitts")
CACHE = Path(__file__).resolve().parents[3] / "out" / "scoreboard"

FINE = 200  # simulated rows to a turn: a multiple of every condition's
# In turns. The test stretch follows the longest training stretch, so no condition has seen it.
TRANSIENT, FIRST_START, BETWEEN_STARTS, HORIZON = 20, 650, 7, 50
STARTS, HISTORY_ROWS, TOLERANCE = 24, 100, 0.4


@dataclass(frozen=True)
class Condition:
    rows: int = 5000
    rows_per_turn: int = 50
    noise: float = 0.0
    one_sensor: bool = False


CONDITIONS = {
    "clean": Condition(),
    "noisy": Condition(noise=0.02),
    "short": Condition(rows=500),
    "coarse": Condition(rows_per_turn=8),
    "sensor": Condition(one_sensor=True),
}


def simulate(flow: str) -> tuple[np.ndarray, float]:
    """One long orbit, and the duration of a turn."""
    turns = FIRST_START + STARTS * BETWEEN_STARTS + HORIZON
    path = CACHE / f"{flow}-{TRANSIENT}-{turns}-{FINE}.npz"
    if not path.exists():
        from dysts import flows

        system = getattr(flows, flow)()
        times = system.period / FINE * np.arange((TRANSIENT + turns) * FINE)
        orbit = odeint(system.rhs, system.ic, times, rtol=1e-12, atol=1e-13, mxstep=100_000)
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.npz")  # another run may be reading
        np.savez(draft, orbit=orbit[TRANSIENT * FINE :], turn=system.period)
        draft.replace(path)
    with np.load(path) as saved:
        return saved["orbit"], float(saved["turn"])


def valid_time(
    rows_per_turn: int, forecast: Forecaster, histories: np.ndarray, truth: np.ndarray
) -> Scores:
    limit, total = TOLERANCE * spread(truth), truth.shape[1]
    valid, alive = np.full(len(truth), total), np.arange(len(truth))
    # Most forecasts fail early, so only the survivors run on. They begin again from their
    # histories, because predicted rows need not hold a model's hidden state.
    for count in (total // 10, total // 3, total):
        errors = np.linalg.norm(forecast(histories[alive], count) - truth[alive, :count], axis=-1)
        passed = ~(errors <= limit)  # NaN has passed too
        failed = passed.any(1)
        valid[alive[failed]] = passed[failed].argmax(1) + 1
        if not len(alive := alive[~failed]):
            break
    return {"valid time": float(valid.mean() / rows_per_turn)}


def problem(flow: str, condition: Condition) -> Forecasting:
    (orbit, turn), rate = simulate(flow), condition.rows_per_turn
    series = orbit[:: FINE // rate, : 1 if condition.one_sensor else None]
    rows = series[: condition.rows]
    noise = np.random.default_rng(0).standard_normal(rows.shape)
    measured = rows + condition.noise * rows.std(0) * noise
    training = Training([measured], turn / rate, HISTORY_ROWS, 4 * rate, condition.one_sensor)
    firsts = rate * (FIRST_START + BETWEEN_STARTS * np.arange(STARTS)) + 1
    histories, truth = windows(series, firsts, HISTORY_ROWS, HORIZON * rate)
    return Forecasting(training, histories, truth, partial(valid_time, rate))


CASES = [
    Case(
        f"{flow}/{name}",
        "flows",
        partial(problem, flow, condition),
        (Measure("valid time", higher_is_better=True, worst=1 / condition.rows_per_turn),),
        ours,
        FORECASTERS,
        condition=name,
        quick=flow in QUICK,
    )
    for name, condition in CONDITIONS.items()
    for flow in sorted(FLOWS)
]
