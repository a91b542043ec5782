"""SEC, a neural ODE and SEC plus a residual, trained and tested on the same splits."""

import copy
import logging
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer, seed_everything
from torch import nn

from torchsec.field import SECVectorField
from torchsec.fitting.settings import arguments_from_json
from torchsec.lightning.data import DynamicsDataModule
from torchsec.lightning.module import DynamicsModule
from torchsec.lightning.sources import name_of
from torchsec.lightning.summary import Comparison, Entry
from torchsec.neural import NeuralField, ResidualField
from torchsec.support.errors import check_count, check_positive

N_CHECKS = 5
ROLLOUT_BATCH = 64
# Training on rollouts starts from the fit to arrows, and so takes smaller steps.
ROLLOUT_RATE = 0.1


@dataclass
class Plan:
    """What `torchsec compare` runs.

    Args:
        seeds: How many times each model is trained.
        steps: The neural ODE's steps on arrows.
        rollout_steps: Its further steps on rollouts, where the data are trajectories.
        residual_share: The residual network's steps, as a fraction of those.
        learning_rates: The rates that each network tries, on the validation split.
        widths: The widths that each network tries.
        depth: The networks' hidden layers.
        output: The folder for compare.json and compare.png.
    """

    seeds: int = 3
    steps: int = 10_000
    rollout_steps: int = 500
    residual_share: float = 0.1
    learning_rates: tuple[float, ...] = (3e-3, 1e-2)
    widths: tuple[int, ...] = (128,)
    depth: int = 3
    output: str = "out"

    def __post_init__(self) -> None:
        for name in ("seeds", "steps", "depth"):
            check_count(name, getattr(self, name))
        check_count("rollout_steps", self.rollout_steps, 0)
        check_positive("residual_share", self.residual_share)
        if not self.output:
            raise ValueError("output is empty. Name a folder for the results.")
        if not self.learning_rates or not self.widths:
            raise ValueError("learning_rates and widths each need at least one value.")
        for rate, width in product(self.learning_rates, self.widths):
            check_positive("Each of learning_rates", rate)
            check_count("Each of widths", width)

    def check_output(self) -> None:
        """Fail before the work, not after it."""
        Path(self.output).expanduser().mkdir(parents=True, exist_ok=True)


class _KeepBest(Callback):
    """Early stopping: remembers the weights that validation liked best."""

    def __init__(self, monitor: str) -> None:
        self.monitor = monitor
        self.score = (math.inf, math.inf)
        self.weights: dict[str, Any] = {}
        self.checking = 0.0

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.checking -= time.perf_counter()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self.checking += time.perf_counter()
        logged = trainer.callback_metrics
        score = float(logged[self.monitor]), float(logged.get("val_nmse", 0))
        if score < self.score or not self.weights:
            self.score, self.weights = score, copy.deepcopy(module.field.state_dict())


@dataclass(frozen=True)
class _Trained:
    field: nn.Module
    score: tuple[float, float]
    seconds: float


@dataclass(frozen=True)
class _Bench:
    data: DynamicsDataModule
    model: DynamicsModule
    template: Trainer
    plan: Plan

    def trainer(self, **options: Any) -> Trainer:
        return Trainer(
            accelerator=self.template.strategy.root_device.type,
            devices=1,
            precision=self.template.precision,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            check_val_every_n_epoch=None,
            **options,
        )

    def module(self, field: nn.Module, **options: Any) -> DynamicsModule:
        shared = {**self.model.hparams, "normal_weight": 0.0, "prior_weight": 0.0}
        return DynamicsModule(field, **{**shared, **options})

    def test(self, field: nn.Module) -> dict[str, float]:
        scores = self.trainer().test(self.module(field), self.data, verbose=False)[0]
        return {name.removeprefix("test_"): value for name, value in scores.items()}

    def fit_sec(self) -> tuple[SECVectorField, float]:
        given = (x for x in self.model.modules() if isinstance(x, SECVectorField))
        settings = next(given, SECVectorField())._settings.to_json()
        field, began = SECVectorField(**arguments_from_json(settings)), time.perf_counter()
        self.trainer(limit_val_batches=0).validate(self.module(field), self.data, verbose=False)
        return field, time.perf_counter() - began

    def train(self, field: nn.Module, rate: float, share: float) -> _Trained:
        """On arrows and then, for trajectories, on rollouts. Validation's time is not counted."""
        recorded = self.data.splits.recorded is not None
        best = _KeepBest("val_orbit_error" if recorded else "val_nmse")
        stages = [("arrows", self.data.batch_size, self.plan.steps, rate)]
        if recorded and self.plan.rollout_steps:
            stages += [("rollouts", ROLLOUT_BATCH, self.plan.rollout_steps, ROLLOUT_RATE * rate)]
        began = time.perf_counter()
        for train_on, batch_size, steps, peak in stages:
            data, steps = copy.copy(self.data), math.ceil(share * steps)
            data.train_on, data.batch_size = train_on, batch_size  # type: ignore[assignment]
            self.trainer(
                max_steps=steps,
                val_check_interval=max(steps // N_CHECKS, 1),
                gradient_clip_val=1.0 if train_on == "rollouts" else None,
                callbacks=best,
            ).fit(self.module(field, learning_rate=peak), data)
            field.load_state_dict(best.weights)
        return _Trained(field, best.score, time.perf_counter() - began - best.checking)

    def network(
        self, name: str, wrap: Callable[[nn.Module], nn.Module], share: float, head_start: float
    ) -> Entry:
        """Tune on the first seed's validation scores, then train the other seeds."""
        plan, train = self.plan, self.data.splits.train
        dim = train.arrows.points.shape[1]
        n_inputs = 0 if train.inputs is None else train.inputs.shape[1]

        def run(seed: int, rate: float, width: int) -> _Trained:
            print(f"{name}: seed {seed}, rate {rate:g}, width {width}", file=sys.stderr)
            seed_everything(seed, verbose=False)
            return self.train(
                wrap(NeuralField(dim, width, plan.depth, n_inputs=n_inputs)), rate, share
            )

        trials = {pair: run(0, *pair) for pair in product(plan.learning_rates, plan.widths)}
        rate, width = min(trials, key=lambda pair: trials[pair].score)
        runs = [trials[rate, width], *(run(seed, rate, width) for seed in range(1, plan.seeds))]
        scores = [{**self.test(x.field), "seconds": head_start + x.seconds} for x in runs]
        tuning = sum(trial.seconds for trial in trials.values())
        return Entry(name, scores, {"learning_rate": rate, "width": width}, tuning)


def compare(
    data: DynamicsDataModule, model: DynamicsModule, trainer: Trainer, plan: Plan
) -> Comparison:
    """Compare SEC, a neural ODE and SEC plus a residual, over several seeds on the same splits."""
    for name in ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero"):
        logging.getLogger(name).setLevel(logging.WARNING)
    data.setup()
    bench, scores = _Bench(data, model, trainer, plan), []
    for seed in range(plan.seeds):
        print(f"SEC: seed {seed}", file=sys.stderr)
        seed_everything(seed, verbose=False)
        prior, seconds = bench.fit_sec()
        scores.append({**bench.test(prior), "seconds": seconds})
    entries = [
        Entry("SEC", scores),
        bench.network("Neural ODE", lambda network: network, 1.0, 0.0),
        bench.network(
            "SEC + residual", partial(ResidualField, prior), plan.residual_share, seconds
        ),
    ]
    return Comparison(name_of(data.source), entries)
