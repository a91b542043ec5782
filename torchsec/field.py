"""The learned vector field. Its methods hand the work on."""

import copy
import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Literal

import torch
from torch import Tensor

from torchsec.coordinates import Chain, Coordinates
from torchsec.fitting.arrows.fit import learn_arrows
from torchsec.fitting.result import FieldState
from torchsec.fitting.settings import Galerkin, LeastSquares, Settings, arguments_from_json
from torchsec.fitting.trajectories.fit import fit_recording
from torchsec.flow.module import FlowModule
from torchsec.flow.rates import Rates
from torchsec.flow.rounding import state_dtype
from torchsec.flow.stored import StoredTerms
from torchsec.flow.uncertainty import deviations
from torchsec.forecasting import forecast, labels
from torchsec.forecasting.backtest import Backtest, backtest
from torchsec.forecasting.bands import ForecastInterval
from torchsec.forecasting.driven import DrivenField, drive
from torchsec.forecasting.forecaster import Forecaster
from torchsec.forecasting.inputs import evaluate_at
from torchsec.forecasting.sampling import FieldSDE
from torchsec.forecasting.stamps import time_label
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.invariants.module import Invariants
from torchsec.geometry.settings import BasisSettings
from torchsec.recordings.runs import read_recording
from torchsec.report import FitReport
from torchsec.storage import files, hooks
from torchsec.storage.released import moved
from torchsec.storage.state import decode_json, encode_json
from torchsec.support.errors import FitWarning
from torchsec.support.group import Group
from torchsec.tensors.arrays import plain_tensors
from torchsec.tensors.evaluation import is_ready, solver_state


class SECVectorField(FlowModule):
    """A vector field on an unknown manifold, learned by the spectral exterior calculus.

    Use it where you would train a neural ODE on a smooth system with a state of low dimension. It
    is fitted in one call, with no optimizer, and is then a module `f(t, y)` for any solver.

    Among the data it is `sum_l v_l phi_l(y) + trend(y) + attraction * (pi(y) - y)`, where the
    phi_l are the basis's eigenfunctions, the trend is a polynomial and pi maps to the manifold.
    It is projected on any invariants that were found. Beyond the data it points back to them.

    Args:
        bandwidth: The kernel's width, in the data's units.
        manifold_dim: The manifold's dimension.
        n_landmarks: How many points carry the basis, or "all".
        n_eigenpairs: How many eigenfunctions the basis has.
        regression: `LeastSquares()`, the default, or `Galerkin(...)`.
        attraction: The rate of the pull to the manifold, per unit of time. 0 turns off every pull.
        trainable: Make `coefficients` a parameter.
        invariants: Whether a fit searches for constraints and conserved quantities, and keeps
            them. Fitted `Invariants` are used as given. After a fit, `invariants` holds them.

    What is left out is chosen from the data, and shown in `report`.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If a count or a size is not positive.

    Examples:
        >>> import torch
        >>> from torchdiffeq import odeint
        >>> from torchsec import SECVectorField, datasets
        >>> points, velocities = datasets.Circle().sample(200)
        >>> field = SECVectorField().fit(points, velocities)
        >>> orbit = odeint(field, points[0], torch.linspace(0, 2, 5), rtol=1e-5)
        >>> bool((orbit.norm(dim=1) - 1).abs().max() < 1e-3)
        True
    """

    def __init__(
        self,
        *,
        bandwidth: float | None = None,
        manifold_dim: int | None = None,
        n_landmarks: int | Literal["all"] | None = None,
        n_eigenpairs: int | None = None,
        regression: LeastSquares | Galerkin | None = None,
        attraction: float | None = None,
        trainable: bool = False,
        invariants: bool | Invariants = True,
    ) -> None:
        super().__init__(trainable)
        geometry = BasisSettings(bandwidth, manifold_dim, n_landmarks, n_eigenpairs)
        regression = LeastSquares() if regression is None else regression
        self._settings = Settings(geometry, regression, attraction, invariants)
        self.report: FitReport | None = None
        self.time_name: str | None = None  # of the labels that held the times; "" if unnamed
        self.coordinates, self.forecaster = Chain(), Forecaster()
        self.register_load_state_dict_post_hook(hooks.fold_loaded)

    def fit(
        self,
        points: Any,
        velocities: Any,
        *,
        inputs: Any = None,
        jacobians: Any = None,
        basis: DiffusionBasis | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> "SECVectorField":
        """Learn from arrows: points, and the velocities at them. It is a regression in closed form.

        Args:
            points: (N, d): a tensor, an array, which may be memory-mapped, or a DataFrame.
            velocities: (N, d), in the points' units per unit of time.
            inputs: Controls or parameters at each point, (N, k), or names of columns of `points`.
            jacobians: (N, d, d), d velocity_i / d y_j. They are matched too, unless the field is
                projected on invariants.
            basis: Another field's `basis`, to copy that geometry instead of building one.
            process_group: Every rank passes its own shard, and ends with the same field.

        Returns:
            The field, on the points' device and in their dtype. Its `report` names the model.

        Raises:
            ValueError: If the arrows are too few, misshapen or not finite. The old model stays.
            TooLargeError: If the fit would pass the memory limit.
        """
        points, inputs = labels.split_inputs(points, inputs)
        arguments = self._settings, basis, Group(process_group)
        state, like, warned = learn_arrows(points, velocities, inputs, jacobians, *arguments)
        state.terms.input_names = labels.names_of(inputs)
        with plain_tensors(like[0]):
            self._adopt(state, *like, warned)
        self.coordinates, self.time_name = Chain(), None
        self.coordinates.columns = labels.names_of(points)
        self.invariants._name(self.coordinates.columns)
        return self

    def fit_trajectories(
        self,
        states: Any,
        times: Any = None,
        *,
        batch_first: bool = True,
        coordinates: Coordinates | Sequence[Coordinates] | Literal["auto"] | None = None,
        refine: bool = True,
        inputs: Any = None,
        hold: bool | Sequence[bool] | None = None,
        clean: bool = True,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> "SECVectorField":
        """Learn from time series, and return the field.

        Args:
            states: (T, d), (B, T, d), a list of (T_i, d), a DataFrame or its groupby. NaN marks
                a missing cell; long gaps and pauses split a run.
            times: A step, (T,), a list or a column's name. Left out, it is a DataFrame's index,
                or else the column that is a clock; columns that label runs are found too.
            batch_first: False reads (T, B, d), as `odeint` returns it.
            coordinates: "auto" finds the state, with any hidden variables, and reduces many
                columns. `Delay(3)`, `DiffusionMap(2)` or `[PCA(5), Standardize()]` name one. The
                field then moves the encoded state, and `forecast` works in the recording's columns.
            refine: Maximise the rows' likelihood. False fits only their slopes: quick, and rough.
            inputs: Known causes, shaped like the states with k columns; (B, k) for a constant
                in each run; or the names of a DataFrame's columns.
            hold: Whether each input keeps its value until the next row, or goes to it in a
                straight line. By default staircases are held.
            clean: Set aside spikes, missing-value codes, padding, rests and a slow sensor's
                repeats, and correct late time stamps. False takes the rows as they are.
            process_group: Every rank passes its own runs, and ends with the same field.

        Returns:
            The field. Its `report` names the model, the two noises and the trusted horizon.

        Raises:
            ValueError: If the recording is too short, constant or misshapen. The old model stays.

        Examples:
            >>> import numpy as np
            >>> from torchsec import SECVectorField
            >>> t = 0.1 * np.arange(200)
            >>> rows = np.exp(-0.1 * t)[:, None] * np.c_[np.cos(t), np.sin(t)]
            >>> field = SECVectorField().fit_trajectories(rows[:150], 0.1)
            >>> bool(abs(field.forecast(rows[:150], t[149:]).numpy() - rows[149:]).max() < 1e-3)
            True
        """
        group = Group(process_group)
        with group.raising_together():
            chain = None if coordinates == "auto" else Chain.of(coordinates)
            recording = read_recording(
                states, times, batch_first, inputs, hold, clean=clean, drop_rests=True
            )
        time_name = time_label(states, times, recording)
        with plain_tensors(recording.device):
            state, chain, warned = fit_recording(recording, chain, self._settings, refine, group)
            state.terms.input_names = recording.input_names
            chain.to(recording.device, recording.dtype)
            self._adopt(state, recording.device, recording.dtype, warned)
        self.coordinates, self.time_name = chain, time_name
        self.invariants._name(None if len(chain.steps) else chain.columns)
        return self

    def forecast(
        self,
        history: Any,
        times: Any,
        *,
        inputs: Any = None,
        past_inputs: Any = None,
        as_frame: bool = False,
    ) -> Any:
        """Predict the rows, (..., T, d), at `times` (T,), in the recording's own columns.

        Args:
            history: (..., H, d), or one row (d,). Its last row stands at `times[0]`. The start
                is fitted to the last `report.history_rows`.
            times: Increasing numbers or dates.
            inputs: (..., T, k) at `times`, or (k,) if constant.
            past_inputs: (..., H, k) at the history's rows, unless it has those columns itself.
            as_frame: Return a DataFrame with names and times, in place of a tensor.

        Returns:
            (..., T, d). Gradients reach the history, the inputs and trainable coefficients.

        Raises:
            ValueError: If an argument is misshapen, or a driven field has no inputs.
            RuntimeError: If an orbit diverges, or is too stiff to follow.
        """
        return forecast.forecast(self, history, times, inputs, past_inputs, as_frame)

    def forecast_interval(
        self,
        history: Any,
        times: Any,
        *,
        level: float = 0.9,
        inputs: Any = None,
        past_inputs: Any = None,
        as_frame: bool = False,
    ) -> ForecastInterval:
        """`forecast`, with a band that holds a share of the measurements at each time.

        Its width follows the uncertainty of this start, of the coefficients under these inputs,
        and the two noises. Held-out forecasts during `fit_trajectories` calibrate it.

        Args:
            history: As for `forecast`, like `times`, `inputs`, `past_inputs` and `as_frame`.
            level: That share, between 0 and 1.

        Returns:
            `.forecast`, `.lower` and `.upper`, each as `forecast` gives it.

        Raises:
            ValueError: If the field was not fitted to a recording. Otherwise as `forecast`.
        """
        return forecast.forecast_interval(
            self, history, times, level, inputs, past_inputs, as_frame
        )

    def sample(
        self,
        history: Any,
        times: Any,
        n: int,
        *,
        inputs: Any = None,
        past_inputs: Any = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw possible futures. Use them where a band is not enough, as when the future may split.

        They differ by the uncertainty of the start and of the coefficients, and by the process
        noise. They hold no sensor noise, and carry no gradient.

        Args:
            history: As for `forecast`, like `times`, `inputs` and `past_inputs`.
            n: How many.
            generator: The source of randomness; by default torch's own.

        Returns:
            (n, ..., T, d), in the recording's columns.

        Raises:
            ValueError: If the field was not fitted to a recording, or the result is too large.
        """
        return forecast.sample(self, history, times, n, inputs, past_inputs, generator)

    def sde(
        self, u: Any = None, times: Any = None, *, hold: bool | Sequence[bool] | None = None
    ) -> FieldSDE:
        """The field and its process noise, dy = f dt + s dW, for `torchsde.sdeint`.

        Args:
            u: A driven field's input, as for `driven`, like `times` and `hold`.

        Returns:
            A module that shares this field. It moves the state, (B, d), as `odeint` would.

        Raises:
            ValueError: If the field was not fitted to a recording, or is driven and has no `u`.
        """
        self._like()
        self.forecaster.require_noise("sde")
        noisy = bool(self.report and any(self.report.process_noise or ()))
        plain = u is None and times is None and hold is None and not self.terms.n_inputs
        field = self if plain else drive(self, u, times, hold)
        return FieldSDE(field, noisy * self.forecaster.diffusion)

    def backtest(
        self,
        states: Any,
        times: Any = None,
        *,
        horizon: Any = None,
        inputs: Any = None,
        batch_first: bool = True,
    ) -> Backtest:
        """Forecast from many rows of another recording. Use it to judge a field on fresh data.

        Args:
            states: As for `fit_trajectories`, like `times`, `inputs` and `batch_first`.
            horizon: How far to forecast, in time. By default it is `report.rollout_horizon`, or as
                much of it as the recording allows.

        Returns:
            The error and the band's coverage at each lead time. It prints as a table.

        Raises:
            ValueError: If the recording has other columns or inputs than the fit, or is too short.
        """
        return backtest(self, states, times, horizon, inputs, batch_first)

    def driven(
        self, u: Any, times: Any = None, *, hold: bool | Sequence[bool] | None = None
    ) -> DrivenField:
        """The field under an input, as a module f(t, y) for any solver. Gradients reach `u`.

        Args:
            u: A constant (k,), which every analysis takes; samples (..., T, k); or a function
                u(t, y).
            times: Those of the samples, (T,), or their step.
            hold: Whether each input keeps a sample's value until the next; by default as fitted.

        Returns:
            A module that shares this field.

        Raises:
            ValueError: If the field takes no inputs, or u or the times are misshapen.
        """
        return drive(self, u, times, hold)

    def _adopt(
        self, state: FieldState, device: torch.device, dtype: torch.dtype, warned: list[str]
    ) -> None:
        """Everything that can fail comes first, so that a failed fit leaves the old model."""
        if dtype is not torch.float64:
            dtype = state_dtype(state.flow(), state.rates, state.report, device)
        tensors = {name: getattr(state, name) for name in ("table", "coefficients", "posterior")}
        tensors["folded"] = state.coefficients
        tensors = {name: x.to(device, dtype, copy=True).contiguous() for name, x in tensors.items()}
        names = "basis", "frame", "terms", "forecaster", "invariants"
        modules = {name: getattr(state, name).to(device, dtype) for name in names}
        buffers = (x for module in modules.values() for x in module.buffers())
        if not all(x.isfinite().all() for x in (*tensors.values(), *buffers)):
            raise ValueError(f"The data's units overflow {dtype}. Rescale them nearer to 1.")
        for message in warned:
            warnings.warn(message, FitWarning, stacklevel=3)
        self._assign(**tensors)
        for name, module in modules.items():
            setattr(self, name, module)
        self._rates, self.report = state.rates, state.report

    def forward(self, t: Any, y: Tensor | None = None) -> Tensor:
        """The right-hand side for an ODE solver.

        Args:
            t: The time, on which the field does not depend.
            y: States, (..., d).

        Returns:
            `velocity(y)`.
        """
        return self.velocity(solver_state(t, y))

    def velocity(self, y: Tensor, u: Any = None) -> Tensor:
        """The field. With `coordinates`, it moves the encoded state.

        Args:
            y: States, (..., d).
            u: A driven field's input, (..., k). It broadcasts against y.

        Returns:
            (..., d) in y's dtype, in the states' units per unit of time.

        Raises:
            NotFittedError: Before a fit.
            ValueError: If y or u has the wrong number of columns, or u is missing or unexpected.
        """
        rates, table, modules = self._rates, self._buffers["table"], self._modules
        plain = u is None and not modules["terms"].held  # type: ignore[union-attr]
        if plain and rates is not None and table is not None and is_ready(y, table):
            # A solver makes thousands of small calls, so the usual one takes no detour.
            flow = self._called(self._ready_flow(rates, table), y)
            return flow.velocity(y) if y.ndim == 2 else flow.velocity(y[None])[0]
        return evaluate_at(self, self._velocity, y, u)

    def jacobian(self, y: Tensor, u: Any = None) -> Tensor:
        """The field's derivative in the state, without a backward pass.

        Args:
            y: States, (..., d).
            u: A driven field's input, (..., k).

        Returns:
            d velocity_i / d y_j, (..., d, d), per unit of time.

        Raises:
            NotFittedError: Before a fit.
            ValueError: As for `velocity`.
        """
        return evaluate_at(self, self._jacobian, y, u)

    def project(self, y: Tensor) -> Tensor:
        """Move states to the manifold: that of the constraints, or else of the basis.

        Args:
            y: States near the data, (..., d).

        Returns:
            The nearby points of the manifold, (..., d).

        Raises:
            NotFittedError: Before a fit.
            ValueError: If y has other columns than the state.
        """
        self._like()
        geometry = self.invariants if self._constrained() else self.basis
        return geometry.project(labels.by_name(y, labels.state_names(self), "y"))

    def tangent_projector(self, y: Tensor) -> Tensor:
        """The orthogonal projector on the manifold's tangent space.

        Args:
            y: States near the manifold, (..., d).

        Returns:
            (..., d, d). Conserved quantities play no part.

        Raises:
            NotFittedError: Before a fit.
            ValueError: If y has other columns than the state.
        """
        self._like()
        geometry = self.invariants if self._constrained() else self.basis
        return geometry.tangent_projector(labels.by_name(y, labels.state_names(self), "y"))

    def uncertainty(self, y: Tensor, u: Any = None) -> Tensor:
        """How well the data fix the velocity. Use it to see where more samples are needed.

        Among the data it is the regression's posterior deviation. In gaps, away from the
        manifold and far outside the training inputs it rises to the size of the arrows.

        Args:
            y: States, (..., d).
            u: A driven field's input, (..., k).

        Returns:
            The standard deviation of each component of the velocity, (..., d).

        Raises:
            NotFittedError: Before a fit.
            ValueError: As for `velocity`.
        """
        return evaluate_at(self, self._uncertainty, y, u)

    def reversed(self) -> "SECVectorField":
        """The field with time reversed, for long orbits into the past.

        Returns:
            A copy whose orbits run backward and are still pulled to the manifold. It has no bands.

        Raises:
            NotFittedError: Before a fit.
        """
        other = copy.deepcopy(self)
        with plain_tensors(self._like().device):
            other._reverse()
        other.forecaster = Forecaster()
        return other

    def _velocity(self, rows: Tensor, inputs: Tensor | None) -> Tensor:
        return self._called(self._flow(rows.dtype), rows).velocity(rows, inputs)

    def _jacobian(self, rows: Tensor, inputs: Tensor | None) -> Tensor:
        return self._flow(rows.dtype).jacobian(rows, inputs)

    def _uncertainty(self, rows: Tensor, inputs: Tensor | None) -> Tensor:
        flow, rates = self._flow(rows.dtype), self._fitted_rates()
        return deviations(
            self.basis, flow, self.posterior, rates, rows, inputs, self.terms.input_range
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file. A failure leaves any old file as it was.

        Args:
            path: The file.

        Raises:
            NotFittedError: Before a fit.
            OSError: If the file cannot be written.
        """
        self._fitted_rates()
        files.write_model(path, self.state_dict(), self._arguments())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "SECVectorField":
        """Read a file that `save` wrote, in this release or an earlier one. It runs no pickle.

        Args:
            path: The file.

        Returns:
            The field, on the CPU.

        Raises:
            ValueError: If the file is damaged, of another kind, or from a newer torchsec.
        """
        state, arguments = files.read_model(path)
        try:
            field = cls(**arguments_from_json(json.loads(arguments)))
            field.load_state_dict(state)
        except (RuntimeError, ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        return field

    def _arguments(self) -> dict[str, Any]:
        return {**self._settings.to_json(), "trainable": self._trainable}

    def get_extra_state(self) -> Tensor:
        return encode_json(
            {
                "format_version": files.FORMAT_VERSION,
                "rates": self._rates and asdict(self._rates),
                "report": self.report and asdict(self.report),
                "time_name": self.time_name,
            }
        )

    def set_extra_state(self, state: Tensor) -> None:
        saved = decode_json(state)
        self._rates = saved["rates"] and Rates(**saved["rates"])
        self.report = saved["report"] and FitReport(**saved["report"])
        self.time_name = saved.get("time_name")

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        hooks.prepare(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "terms" not in self._modules:  # pickled by format version 1
            self.terms, self.forecaster = StoredTerms(), Forecaster()
            self.time_name = None
        if "invariants" not in self._modules:  # by a version before 4
            self.invariants = Invariants()

    def extra_repr(self) -> str:
        if self._rates is None:
            return "unfitted"
        rate = self._rates.restoring or self._rates.attraction
        return f"dim={len(self.basis.centre)}, attraction={rate:.4g}"


def __getattr__(name: str) -> Any:
    return moved(__name__, name)
