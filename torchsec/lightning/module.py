"""The LightningModule."""

import math
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn

from torchsec.constrained import ConstrainedField
from torchsec.field import SECVectorField
from torchsec.flow.stored import StoredTerms
from torchsec.geometry.invariants.module import Invariants
from torchsec.lightning import architecture, preparation, private
from torchsec.lightning.baselines import KernelRidge
from torchsec.lightning.batches import (
    AnyOrbits,
    Batch,
    MeasuredOrbits,
    RecordedOrbits,
    as_batch,
    inputs_of,
)
from torchsec.lightning.data import DynamicsDataModule
from torchsec.lightning.rollouts import Rollout, roll_out, with_own_start
from torchsec.lightning.scores import Distance, Forecast, Scores
from torchsec.losses import normal_part, prior_gap
from torchsec.neural import NeuralField, ResidualField, count_inputs, velocity_at
from torchsec.storage import files
from torchsec.support.errors import check_positive
from torchsec.tensors.arrays import CPU, cast_like, to_double

METHODS = ("euler", "midpoint", "rk4", "dopri5")


class _SetUpFirst(Callback):
    """Lightning sets callbacks up before the module. Some copy it then, so it must be fitted."""

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        # A subclass's own setup may build the field, and must keep its turn.
        if type(module).setup is DynamicsModule.setup:
            module.setup(stage)


class DynamicsModule(LightningModule):
    """Trains and scores any field `f(t, y)`, on whichever of arrows and orbits a batch holds.

    Use it to train a neural ODE, an SEC field or a mix of them with a Lightning `Trainer`. Unfitted
    SEC fields anywhere inside, and a `ConstrainedField`'s unfitted geometry, are first fitted on
    the training data. Validation and test log `nmse`, `orbit_error`, `distance`, the medians of
    those last two, `diverged` and `solver_calls`.

    Args:
        field: The module to train, from states (B, d) to velocities (B, d). For data with inputs it
            needs a method `velocity(y, u)`. A model with its own encoder has a method
            `forecast_rows` instead, as `LatentODE` does. Left out, it comes from the checkpoint.
        learning_rate: The peak of AdamW's one-cycle schedule.
        weight_decay: AdamW's weight decay.
        method: The solver for training rollouts. Validation and test use dopri5. An SEC field on
            the CPU trains by the compiled integrator, whatever this and `adjoint` say.
        adjoint: Differentiate training rollouts by the adjoint method.
        tolerance: The tolerance of dopri5, relative to the data's standard deviation.
        prior: The SEC field that the two penalties use.
        normal_weight: The weight of the field's part across the prior's manifold.
        prior_weight: The weight of the field's distance from the prior.

    Raises:
        TypeError: If `field` is not a module.
        ValueError: If a setting is out of range. A trainer raises it if there is no field, a
            penalty has no prior, or the field and the data differ in their inputs.
    """

    _casts_batches = True  # so the data module keeps them out of half precision

    def __init__(
        self,
        field: nn.Module | None = None,
        learning_rate: float = 1e-2,
        weight_decay: float = 0.0,
        method: str = "rk4",
        adjoint: bool = False,
        tolerance: float = 1e-5,
        prior: SECVectorField | None = None,
        normal_weight: float = 0.0,
        prior_weight: float = 0.0,
    ) -> None:
        super().__init__()
        if field is not None and not isinstance(field, nn.Module):
            raise TypeError(f"field must be an nn.Module, got {type(field).__name__}.")
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, got {method!r}.")
        settings = dict(  # noqa: C408
            learning_rate=check_positive("learning_rate", learning_rate),
            weight_decay=check_positive("weight_decay", weight_decay, or_zero=True),
            method=method,
            adjoint=bool(adjoint),
            tolerance=check_positive("tolerance", tolerance),
            normal_weight=check_positive("normal_weight", normal_weight, or_zero=True),
            prior_weight=check_positive("prior_weight", prior_weight, or_zero=True),
        )
        self.save_hyperparameters(settings)
        self.field: Any = field
        self.prior: Any = prior
        self.scores = Scores()
        # Optimizers and DDP need a parameter, even where the field has nothing to train.
        self.anchor = nn.Parameter(torch.zeros(()))

    def forward(self, t: Any, y: Tensor) -> Tensor:
        """The field, so that the module itself can go to a solver.

        Args:
            t: The time.
            y: States, (..., d).

        Returns:
            Velocities, (..., d).
        """
        return self.field(t, y)

    @property
    def _data(self) -> DynamicsDataModule | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, DynamicsDataModule) else None

    def configure_callbacks(self) -> list[Callback]:
        # Callbacks that this returned would come last.
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        callbacks[:] = [_SetUpFirst(), *(x for x in callbacks if not isinstance(x, _SetUpFirst))]
        return []

    def setup(self, stage: str) -> None:
        if private.is_restoring(self.trainer):
            return
        if self.field is None:
            raise ValueError("DynamicsModule has no field. Give one, or a checkpoint to load.")
        if self.prior is None and (self.hparams["normal_weight"] or self.hparams["prior_weight"]):
            raise ValueError("normal_weight and prior_weight need a prior: an SECVectorField.")
        if forecasts_rows(self.field) and self.prior is not None:
            raise ValueError(f"A prior guides a field, but {type(self.field).__name__} is none.")
        preparation.fit_priors(self, self.trainer, self._data)
        if self.trainer.world_size > 1:
            preparation.straighten(self)
        if self._data is not None:
            share = self._data._share()
            self._check_inputs(share.sample.inputs)
            if stage == "fit":
                preparation.scale_networks(self.field, share)

    def on_fit_start(self) -> None:
        # DDP has sent them once by now, and they never change.
        fixed = SECVectorField | NeuralField | Invariants
        ours = (x for x in self.modules() if isinstance(x, fixed))
        private.stop_broadcasting(self.trainer, (x for module in ours for x in module.buffers()))

    def _check_inputs(self, inputs: Tensor | None) -> None:
        given, taken = 0 if inputs is None else inputs.shape[-1], count_inputs(self.field)
        if taken not in (None, given):
            raise ValueError(
                f"The data have {given} inputs, but the field takes {taken}. A NeuralField needs "
                f"n_inputs={given}, and an SEC field a fit to such data."
            )

    def _opened(self, batch: Any) -> Batch:
        batch = as_batch(batch)
        self._check_inputs(inputs_of(batch))
        return batch

    def _rates(self, t: Tensor, y: Tensor, u: Tensor | None) -> Tensor:
        """In y's dtype, and no less than float32, whatever a user's own module computes in."""
        wide, own = torch.promote_types(y.dtype, torch.float32), self.anchor.dtype
        inner = self.field.field if isinstance(self.field, ConstrainedField) else self.field
        ours = isinstance(inner, SECVectorField | NeuralField | ResidualField | KernelRidge)
        dtype = own if own.itemsize < 4 and not ours else wide
        found = velocity_at(self.field, t, y.to(dtype), u if u is None else u.to(dtype))
        if found.shape[-1:] != y.shape[-1:]:  # a loss would broadcast it without a word
            raise ValueError(
                f"{type(self.field).__name__} must keep the shape of y, {tuple(y.shape)}, got "
                f"{tuple(found.shape)}."
            )
        return found.to(wide)

    def _roll_out(self, orbits: AnyOrbits, method: str, adjoint: bool) -> Rollout:
        held: tuple[bool, ...] = ()
        if (inputs := inputs_of(orbits)) is not None:
            known = [x.held for x in self.modules() if isinstance(x, StoredTerms)]
            known[:0] = [] if self._data is None else [self._data._share().splits.held]
            held = next(filter(None, known), (False,) * inputs.shape[-1])
        trained = self._trained() if adjoint else None
        tolerance, field = self.hparams["tolerance"], self.field if self.training else None
        return roll_out(self._rates, orbits, held, method, tolerance, trained, field)

    def _trained(self) -> list[Tensor]:
        return [x for x in self.field.parameters() if x.requires_grad]

    def training_step(self, batch: Any, index: int) -> Tensor:
        batch, loss = self._opened(batch), 0 * self.anchor.float()
        if self.trainer.world_size > 1:
            # DDP waits for every parameter's gradient, also where this rank's solver gave up.
            loss = loss + sum(x.flatten()[:0].sum() for x in self.parameters() if x.requires_grad)
        if not self._trained():
            self.trainer.should_stop = True
            return loss
        # Both losses are relative, so that a learning rate and a weight suit any units.
        inputs, logged = inputs_of(batch), {}
        if forecasts_rows(self.field):
            rows = self._forecast(batch).rows
            assert isinstance(batch, RecordedOrbits)
            points, energy = batch.rows[:, 0], _energy(batch.rows - batch.rows[:, :1])
            loss = loss + _energy(rows - batch.rows) / energy
        elif isinstance(batch, AnyOrbits):
            rollout = self._roll_out(batch, self.hparams["method"], self.hparams["adjoint"])
            errors = (rollout.states - batch.states) * ~rollout.diverged[:, None, None]
            loss = loss + _energy(errors) / _energy(batch.states - batch.states[:, :1])
            points, inputs = batch.states[:, 0], None if inputs is None else inputs[:, 0]
            energy = _energy(batch.states.diff(dim=1) / batch.times.diff()[:, :, None])
            # A diverged orbit adds nothing to the loss, which alone would pass for progress.
            logged["train_diverged"] = rollout.diverged.float().mean()
        else:
            points, energy = batch.points, _energy(batch.velocities)
            errors = self._rates(points.new_zeros(()), points, inputs) - batch.velocities
            loss = loss + _energy(errors) / energy
        if self.hparams["normal_weight"] or self.hparams["prior_weight"]:
            loss = loss + self._penalty(points, inputs) / energy
        if (self.global_step + 1) % max(self.trainer.log_every_n_steps, 1) == 0:  # type: ignore[attr-defined]
            self.log_dict({"train_loss": loss, **logged}, prog_bar=True, batch_size=len(points))
        return loss

    def _penalty(self, y: Tensor, u: Tensor | None) -> Any:
        velocities = self._rates(y.new_zeros(()), y, u)
        normal, gap = self.hparams["normal_weight"], self.hparams["prior_weight"]
        across = normal and normal * normal_part(velocities, self.prior, y)
        return across + (gap and gap * prior_gap(velocities, self.prior, y, u))

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        # A diverging rollout must not leave NaN in the weights. A gradient scaler skips its own.
        for parameter in optimizer.param_groups[0]["params"]:
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0.0, 0.0, 0.0)

    def validation_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Tensor | None:
        batch = self._opened(batch)
        if not len(batch[0]):  # this rank has none of the split's runs
            return None
        if isinstance(batch, AnyOrbits):
            forecast = self._forecast(batch)
            true = batch.rows if isinstance(batch, MeasuredOrbits) else batch.states
            with torch.autocast(self.device.type, enabled=False):
                self.scores.add_orbits(forecast, true, self._distance())
            return _lost_as_nan(forecast)
        if not forecasts_rows(self.field):
            found = self._rates(batch.points.new_zeros(()), batch.points, inputs_of(batch))
            true = batch.velocities.to(found.dtype)
            self.scores.add("nmse", (found - true).square(), true.square().sum())
        return None

    test_step = validation_step

    def predict_step(self, batch: Any, index: int = 0, dataloader_idx: int = 0) -> Tensor:
        """What `trainer.predict` gives for a batch.

        Args:
            batch: Points (B, d), alone or in a list; or any batch that training takes.
            index: Unused, like `dataloader_idx`.

        Returns:
            Velocities (B, d) at points, or orbits (B, T, d) from the stretches' starts. A diverged
            orbit is NaN. Batches with a history give the recording's own columns. A model with its
            own encoder has no velocities, and gives NaN at points.

        Raises:
            ValueError: If the batch has none of these layouts.
        """
        lone = batch[0] if isinstance(batch, list | tuple) and len(batch) == 1 else batch
        batch = self._opened((lone, lone) if isinstance(lone, Tensor) else batch)
        if isinstance(batch, AnyOrbits):
            return _lost_as_nan(self._forecast(batch)) if len(batch[0]) else batch.states
        if forecasts_rows(self.field):
            return torch.full_like(batch.points, math.nan)
        return self._rates(batch.points.new_zeros(()), batch.points, inputs_of(batch))

    def _forecast(self, orbits: Batch) -> Forecast:
        if forecasts_rows(self.field):
            if not isinstance(orbits, RecordedOrbits):
                raise ValueError(
                    f"{type(self.field).__name__} forecasts from recent rows. It needs a "
                    'DynamicsDataModule of a recording, with history and train_on="rollouts".'
                )
            given = orbits.history, orbits.times, orbits.measured_inputs, orbits.past_inputs
            return Forecast(self.field.forecast_rows(*given))
        assert isinstance(orbits, AnyOrbits)
        if not isinstance(orbits, MeasuredOrbits):
            rollout = self._roll_out(orbits, "dopri5", adjoint=False)
            return Forecast(rollout.states, rollout)
        rollout = self._roll_out(with_own_start(self.field, orbits), "dopri5", adjoint=False)  # type: ignore[arg-type]
        inputs = None if (u := inputs_of(orbits)) is None else to_double(u, CPU)
        chain = self._data._share().splits.coordinates  # type: ignore[union-attr]
        rows = chain.inverse(to_double(rollout.states, CPU), inputs)  # type: ignore[union-attr]
        return Forecast(cast_like(rows, rollout.states), rollout)

    def _distance(self) -> Distance | None:
        """Without our data module, it is from the manifold of an SEC field in the model."""
        if self._data is not None:
            return None if self._data._share().splits.hidden else self._data.distance
        prior = next((x for x in self.modules() if isinstance(x, SECVectorField)), None)
        return None if prior is None else lambda y: (prior.project(y) - y).norm(dim=-1)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _log_scores(self, stage: str) -> None:
        scores = {f"{stage}_{name}": value for name, value in self.scores.take().items()}
        self.log_dict(scores, sync_dist=True)

    def configure_optimizers(self) -> Any:
        # Mixed precision cannot clip the gradients of a fused optimizer.
        fused = self.device.type in ("cpu", "cuda") and "mixed" not in self.trainer.precision
        optimizer = torch.optim.AdamW(
            [*self._trained(), self.anchor],
            self.hparams["learning_rate"],
            betas=(0.9, 0.99),
            # Float16 rounds the squares of gradients below 2e-4 to zero.
            eps=2e-4 if self.trainer.precision == "16-true" else 1e-8,
            weight_decay=self.hparams["weight_decay"],
            fused=fused or None,
        )
        # Unlike OneCycleLR, this can resume into a longer run.
        cycle = partial(_one_cycle, self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: cycle(step))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        parts = {name: architecture.describe(getattr(self, name)) for name in ("field", "prior")}
        checkpoint["torchsec"] = {"format_version": files.FORMAT_VERSION, **parts}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "torchsec" not in checkpoint:
            raise ValueError("This checkpoint is not of a DynamicsModule.")
        saved = checkpoint["torchsec"]
        files.check_version(saved["format_version"], "This checkpoint")
        for name in ("field", "prior"):
            if getattr(self, name) is None and saved[name] is not None:
                setattr(self, name, architecture.rebuild(saved[name]))
        if self.field is None:
            raise ValueError(
                "This checkpoint's field holds a class of your own. Pass a new one, as in "
                "DynamicsModule.load_from_checkpoint(path, field=...)."
            )
        # Loading would otherwise round a 64-bit run's weights to the new modules' float32.
        if checkpoint["state_dict"]["anchor"].dtype == torch.float64:
            self.double()


def forecasts_rows(model: Any) -> bool:
    """Whether a model, or its class, reads recent rows itself, and so is no field."""
    return hasattr(model, "forecast_rows")


def _lost_as_nan(forecast: Forecast) -> Tensor:
    return forecast.rows.masked_fill(forecast.diverged[:, None, None], math.nan)


def _energy(values: Tensor) -> Tensor:
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    return values.square().sum(-1).mean() + torch.finfo(values.dtype).tiny


def _one_cycle(n_steps: float, step: int) -> float:
    """Up from 1/25 over 30% of the steps, then down to nothing, both along cosines."""
    if not 0 < n_steps < math.inf:
        return 1.0
    done = min(step / n_steps, 1.0)
    if done < 0.3:
        return 1 - 0.96 * math.cos(math.pi / 2 * done / 0.3) ** 2
    return math.cos(math.pi / 2 * (done - 0.3) / 0.7) ** 2
