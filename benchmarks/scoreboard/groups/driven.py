"""Driven recordings: four measured rigs and some simulated ones, each in one free run."""

from functools import partial

import numpy as np

from scoreboard.case import Case, Measure
from scoreboard.loaders import loader
from scoreboard.methods.linear import linear
from scoreboard.methods.ours import ours_driven
from scoreboard.rigs import RIGS, Rig
from scoreboard.simulation import DrivenTraining, FreeRun, Simulation
from torchsec import datasets

HISTORY_ROWS = 50  # as in the published figures
QUICK = ("tanks", "rig/linear", "rig/integrator", "rig/staircase")


def _measured(
    train: "datasets.DrivenRun", step: float, unit: float, tests: "dict[str, datasets.DrivenRun]"
) -> Simulation:
    training = DrivenTraining(train.outputs.numpy(), train.inputs.numpy(), step, HISTORY_ROWS)
    runs = []
    for measure, test in tests.items():
        history, truth = np.split(test.outputs.numpy(), [HISTORY_ROWS])
        runs.append(FreeRun(measure, history, test.inputs.numpy(), truth, unit))
    return Simulation(training, runs)


def silverbox() -> Simulation:
    data = datasets.load_silverbox()
    tests = {"multisine, mV": data.multisine, "arrow, mV": data.arrow}
    return _measured(data.train, data.step, 1e-3, tests)


def tanks() -> Simulation:
    data = datasets.load_tanks()
    return _measured(data.train, data.step, 1.0, {"RMSE, V": data.test})


def continued(name: str, measure: str, unit: float) -> Simulation:
    """A record whose test rows follow its training rows, which are the history."""
    data = loader(name)()
    outputs, inputs = data.train.outputs.numpy(), data.train.inputs.numpy()
    all_inputs = np.concatenate([inputs, data.test.inputs.numpy()])
    run = FreeRun(measure, outputs, all_inputs, data.test.outputs.numpy(), unit)
    return Simulation(DrivenTraining(outputs, inputs, data.step, HISTORY_ROWS), [run])


def wiener_hammerstein() -> Simulation:
    return continued("load_wiener_hammerstein", "RMSE, mV", 1e-3)


def actuator() -> Simulation:
    return continued("load_actuator", "RMSE", 1.0)


def simulated(rig: Rig, seed: int = 0) -> Simulation:
    """The training run and the history are noisy. The truth is not, so no floor hides a loss."""
    random, given = np.random.default_rng(seed), rig.history_rows
    (train, train_inputs), (test, test_inputs) = rig.record(random), rig.record(random)
    outputs, history = (
        rows + rig.noise * train.std(0) * random.standard_normal(rows.shape)
        for rows in (train, test[:given])
    )
    run = FreeRun("relative RMSE", history, test_inputs, test[given:], test.std(0))
    return Simulation(DrivenTraining(outputs, train_inputs, rig.step, given), [run])


CASES = [
    Case(
        name,
        "driven",
        load,
        tuple(map(Measure, measures)),
        ours_driven,
        {"linear": linear},
        condition="simulated" if name.startswith("rig/") else "measured",
        quick=name in QUICK,
    )
    for name, load, measures in (
        ("silverbox", silverbox, ["multisine, mV", "arrow, mV"]),
        ("tanks", tanks, ["RMSE, V"]),
        ("wiener-hammerstein", wiener_hammerstein, ["RMSE, mV"]),
        ("actuator", actuator, ["RMSE"]),
        *((f"rig/{k}", partial(simulated, rig), ["relative RMSE"]) for k, rig in RIGS.items()),
    )
]
