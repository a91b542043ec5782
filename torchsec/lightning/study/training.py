"""One model on one draw of the data: tuned on the validation split, then tested once."""

import copy
import math
import sys
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer, seed_everything
from torch import Tensor, nn

from torchsec.lightning import preparation
from torchsec.lightning.batches import AnyOrbits, MeasuredOrbits
from torchsec.lightning.data import DynamicsDataModule
from torchsec.lightning.module import DynamicsModule
from torchsec.lightning.study.models import Built, Model
from torchsec.lightning.study.plan import Plan
from torchsec.lightning.study.setting import Setting, clocks, timed

N_CHECKS = 20
ROLLOUT_BATCH = 64
# Training on rollouts starts from the fit to arrows, and so takes smaller steps.
ROLLOUT_RATE = 0.1
# Validating orbits costs about as much as this many steps on rollouts.
ROLLOUT_INTERVAL = 20
N_SHOWN = 3

Score = tuple[float, float]  # the share that diverged, then the error


def lengths(most: int) -> list[int]:
    """300, 1000, 3000, ... and `most`. A larger budget tries what a smaller one on it did."""
    grid = (first * 10**power for power in count(2) for first in (3, 10))
    return [*takewhile(lambda steps: steps < most, grid), most]


def _score(logged: Any, on_arrows: bool) -> Score:
    if on_arrows and "val_nmse" in logged:
        return 0.0, float(logged["val_nmse"])
    return float(logged["val_diverged"]), float(logged["val_median_orbit_error"])


class _KeepBest(Callback):
    """Remembers the weights that validation liked best, and the learning curve."""

    def __init__(self, on_arrows: bool) -> None:
        self.on_arrows, self.score = on_arrows, (math.inf, math.inf)
        self.weights: dict[str, Any] = {}
        self.curve: list[tuple[int, float]] = []
        self.checking, self.step = np.zeros(2), 0

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.step = trainer.global_step

    def on_validation_start(self, *_: Any) -> None:
        self.checking -= clocks()

    def on_validation_batch_start(self, *arguments: Any, **_: Any) -> None:
        # Only now does the module hold a weight-averaging callback's weights.
        self.checked = copy.deepcopy(arguments[1].field.state_dict())

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        score = _score(trainer.callback_metrics, self.on_arrows)
        self.curve.append((self.step, score[1]))
        if score < self.score or not self.weights:
            self.score, self.weights = score, self.checked
        self.checking += clocks()


class _KeepOrbits(Callback):
    """A few of the test's orbits, for the picture."""

    def __init__(self) -> None:
        self.orbits: dict[str, np.ndarray] = {}

    def on_test_batch_end(self, *arguments: Any, **_: Any) -> None:
        found, batch = arguments[2:4]
        if isinstance(batch, AnyOrbits) and isinstance(found, Tensor):
            true = batch.rows if isinstance(batch, MeasuredOrbits) else batch.states
            shown = slice(None, None, -(-len(found) // N_SHOWN))
            kept = {"times": batch.times, "true": true, "found": found}
            self.orbits = {name: x[shown].float().cpu().numpy() for name, x in kept.items()}


@dataclass
class _Trial:
    built: Built
    chosen: dict[str, Any] = field(default_factory=dict)
    score: Score = (math.inf, math.inf)
    seconds: Any = 0.0  # of its own training, without validation
    curves: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Job:
    model: Model
    setting: Setting
    plan: Plan
    options: dict[str, Any]  # of every DynamicsModule
    name: str  # its folder, below the output

    def run(self, checkpoint: Path | None) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The record of its test, and a few orbits."""
        setting, kept = self.setting, _KeepOrbits()
        data = setting.encoded._changed()  # a model's own SEC field may bring its own coordinates
        with timed() as tuning:
            best, trials = self._tuned()
        module = self._module(best.built.module)
        trainer = setting.trainers.testing(f"{self.name}/test", kept)
        logged = trainer.test(module, data, verbose=False)[0]
        if checkpoint is not None:
            trainer.save_checkpoint(checkpoint, weights_only=False)
        scores = {name.removeprefix("test_"): value for name, value in logged.items()}
        for name in ("orbit_error", "distance"):
            if name in scores:
                scores[name] = scores.pop(f"median_{name}")
        if self.model.identity == "last_row":  # it follows no orbit
            scores = {k: x for k, x in scores.items() if k not in ("distance", "solver_calls")}
        scores["seconds"], scores["cpu_seconds"] = np.zeros(2) + best.built.seconds + best.seconds
        record = {
            "scores": {name: float(value) for name, value in scores.items()},
            "chosen": best.built.facts | best.chosen,
            "tuning_seconds": float(tuning[0]) if trials else 0.0,
            "curves": [curve for trial in trials for curve in trial.curves],
        }
        return record, kept.orbits

    def _tuned(self) -> tuple[_Trial, list[_Trial]]:
        """Every rate and width for a short run; then the best, ever longer while that helps."""
        plan, model, trainers = self.plan, self.model, self.setting.trainers
        first = _Trial(self._built(plan.widths[0]))
        if not model.trains:
            return first, []
        if not any(x.requires_grad for x in first.built.module.parameters()):
            with timed() as first.seconds:
                data = self.setting.encoded._changed()
                preparation.fit_priors(first.built.module, trainers.testing(None), data)
            return first, []
        limit = trainers.options.get("max_steps", sys.maxsize)
        most = min(plan.steps, limit, plan.latent_steps if model.history else limit)
        shortest, *longer = (math.ceil(model.share * steps) for steps in lengths(most))
        widths = plan.widths if model.sized else plan.widths[:1]
        trials = [self._trial(r, w, shortest) for r in plan.learning_rates for w in widths]
        best = min(trials, key=lambda trial: trial.score)
        for steps in longer:
            trials.append(self._trial(best.chosen["learning_rate"], best.chosen["width"], steps))
            if trials[-1].score >= best.score:
                break
            best = trials[-1]
        rolled = self.setting.recorded or self.setting.data.train_on == "rollouts"
        if rolled and plan.rollout_steps and not model.history:
            steps = math.ceil(model.share * min(plan.rollout_steps, limit))
            self._train(best, False, ROLLOUT_RATE * best.chosen["learning_rate"], steps, "rollouts")
        if not model.sized:
            del best.chosen["width"]
        return best, trials

    def _built(self, width: int) -> Built:
        seed_everything(self.setting.seed, verbose=False)
        return self.model.build(self.setting, {"width": width, "depth": self.plan.depth})

    @cached_property
    def _own_options(self) -> dict[str, Any]:
        return copy.deepcopy(self.model.options)  # a prior must be fitted to this draw alone

    def _module(self, field: nn.Module, **options: Any) -> DynamicsModule:
        return DynamicsModule(field, **{**self.options, **self._own_options, **options})

    def _trial(self, rate: float, width: int, steps: int) -> _Trial:
        trial = _Trial(self._built(width), {"learning_rate": rate, "width": width, "steps": steps})
        label = f"rate_{rate:g}{f'_width_{width}' * self.model.sized}_steps_{steps}"
        self._train(trial, not self.model.history, rate, steps, label)
        if self.setting.recorded and not self.model.history:
            # A recording's arrows are only estimates, so its orbits choose among the trials.
            trainer, data = self.setting.trainers.testing(None), self._data(False, 0)
            logged = trainer.validate(self._module(trial.built.module), data, verbose=False)[0]
            trial.score = _score(logged, on_arrows=False)
        return trial

    def _data(self, on_arrows: bool, steps: int) -> DynamicsDataModule:
        setting, kind = self.setting, "arrows" if on_arrows else "rollouts"
        data = setting.in_own_columns if self.model.history else setting.encoded
        return data._changed(
            train_on=kind,
            batch_size=data.batch_size if on_arrows else min(data.batch_size, ROLLOUT_BATCH),
            _n_batches=steps * setting.trainers.accumulation,
            _validates_on="both" if setting.trainers.callbacks else kind,  # they may watch either
        )

    def _train(self, trial: _Trial, on_arrows: bool, rate: float, steps: int, label: str) -> None:
        """It ends with the best weights that validation saw, those at the start among them."""
        trainers, best = self.setting.trainers, _KeepBest(on_arrows)
        checks = self.plan.checks or N_CHECKS
        if not on_arrows:
            checks = min(checks, math.ceil(steps / ROLLOUT_INTERVAL))
        trainer = trainers.training(f"{self.name}/{label}", best, steps, checks, not on_arrows)
        module = self._module(trial.built.module, learning_rate=rate)
        data = self._data(on_arrows, steps)
        seed_everything(self.setting.seed, verbose=False)
        with timed() as seconds:
            trainer.fit(module, data)
            if best.curve[-1][0] < best.step:
                trainers.testing(None, best).validate(module, data, verbose=False)
        module.field.load_state_dict(best.weights)
        trial.score, trial.seconds = best.score, trial.seconds + seconds - best.checking
        score = "nmse" if on_arrows and "val_nmse" in trainer.callback_metrics else "orbit_error"
        trial.curves.append({"trial": label, "score": score, "points": best.curve})
