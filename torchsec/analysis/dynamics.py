"""A float64 copy of a field, in the centred and scaled columns where its distances are taken."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from torchsec.field import SECVectorField
from torchsec.forecasting.driven import ConstantField, DrivenField
from torchsec.forecasting.integration import MAX_STEPS, CompiledField, compiled_field
from torchsec.forecasting.labels import by_name, state_names
from torchsec.geometry import manifold
from torchsec.geometry.attention import attend, softmax_derivative, softmax_weights
from torchsec.geometry.invariants.functions import projected
from torchsec.neural import ResidualField
from torchsec.tensors.arrays import CPU, plain_tensors, row_chunks
from torchsec.tensors.evaluation import as_states

Field = SECVectorField | ResidualField | ConstantField
# The speed at a fixed point, as a fraction of the typical speed. The fit's error may lift a
# double zero clear of zero, so Newton's method cannot be asked to converge.
AT_REST = 1e-4
# One step's error, in standard deviations. Newton's method on a cycle asks for 1e-6.
TOLERANCE = 1e-8
# With more columns, the compiled loops' plain products of (d, d) matrices lose to torch's.
MAX_COMPILED_COLUMNS = 32
# An analysis of this many steps takes about ten minutes.
MAX_LENGTH = 10**7
GAUSS_NODES = 0.5 + np.array([-1, 1]) / math.sqrt(12)


def has_prior(field: Any) -> TypeGuard[Field]:
    """Whether it knows its manifold, which a network or a plain function does not."""
    inner = field.field if isinstance(field, ConstantField) else field
    return isinstance(inner, SECVectorField | ResidualField)


def prior_of(field: Field) -> SECVectorField:
    if isinstance(field, ConstantField):
        return prior_of(field.field)
    if isinstance(field, DrivenField):
        raise ValueError(
            "field has an input that varies, but an analysis needs a constant one: pass "
            "field.driven(u) with u of shape (k,)."
        )
    if not isinstance(field, Field):
        raise TypeError(
            f"field must be an SECVectorField or a ResidualField, got {type(field).__name__}."
        )
    prior = field.prior if isinstance(field, ResidualField) else field
    prior._like()
    return prior


def jacobian_of(field: Field, rows: Tensor) -> Tensor:
    """(B, d, d). A network has no closed form."""
    if isinstance(getattr(field, "field", field), SECVectorField):
        return field.jacobian(rows)  # type: ignore[operator]
    slopes = torch.func.jacrev(lambda y: field.velocity(y).sum(0))(rows)
    return slopes.transpose(0, 1)


def _frozen(field: Field) -> Field:
    """A float64 copy on the CPU, outside every graph."""
    if isinstance(field, ConstantField):
        return ConstantField(_frozen(field.field), field.input().detach().to(CPU).double().clone())
    return copy.deepcopy(field).to(CPU).double().requires_grad_(False).eval()


class Dynamics:
    """Methods take states z (B, d). `inward` and `outward` convert from and to the user's y."""

    def __init__(self, field: Field) -> None:
        self.like = prior_of(field).basis.centre
        with plain_tensors(CPU):
            self.field = _frozen(field)
        self.prior = prior_of(self.field)
        self.basis = self.prior.basis
        self.scales, self.centre = self.basis.scales, self.basis.centre
        self.landmarks = self.basis.offsets / self.scales
        self.deviation = float(self.landmarks.square().sum(1).mean().sqrt())
        # The length over which the field can change.
        self.detail = min(self.basis.bandwidth, self.deviation)
        rates = self.prior._fitted_rates()
        self.attracts = bool(rates.attraction or rates.restoring)
        self.constrained, self.dimension = self.prior._constrained(), self.basis.manifold_dim
        if self.constrained:
            self.dimension = len(self.centre) - self.prior.invariants.n_constraints

    @cached_property
    def speed(self) -> float:
        """The root mean square over the landmarks."""
        probes = self.landmarks[:: max(len(self.landmarks) // 1024, 1)]
        return float(self.velocity(probes).square().sum(1).mean().sqrt())

    @property
    def time_scale(self) -> float:
        """The characteristic time, in which the state moves by one standard deviation."""
        return self.deviation / (self.speed or 1.0)

    def inward(self, y: Any, name: str = "y") -> Tensor:
        y = by_name(y, state_names(self.prior), name)
        y = as_states(y, self.centre, name).detach().to(CPU).double()
        if not y.isfinite().all():
            raise ValueError(f"{name} has NaN or infinite values.")
        return (y - self.centre) / self.scales

    def start(self, y0: Any) -> Tensor:
        """One state, (d,), moved onto the manifold."""
        z = self.inward(y0, "y0")
        if z.numel() != len(self.centre):
            raise ValueError(f"y0 must be one state, ({len(self.centre)},), got {tuple(z.shape)}.")
        return self.project(z.reshape(1, -1))[0]

    def outward(self, z: Tensor) -> Tensor:
        return torch.addcmul(self.centre, z, self.scales)

    def result(self, values: Tensor) -> Tensor:
        dtype = torch.promote_types(self.like.dtype, torch.float32)
        return values.to(self.like.device, dtype.to_complex() if values.is_complex() else dtype)

    def velocity(self, z: Tensor) -> Tensor:
        return self.field.velocity(self.outward(z)) / self.scales

    def uncertainty(self, z: Tensor) -> Tensor:
        # In a residual field, the network alone may take the input.
        driven = isinstance(self.field, ConstantField) and self.prior.terms.n_inputs
        u = self.field.input() if driven else None  # type: ignore[operator]
        return self.prior.uncertainty(self.outward(z), u) / self.scales

    def jacobian(self, z: Tensor) -> Tensor:
        return jacobian_of(self.field, self.outward(z)) * self.scales / self.scales[:, None]

    def linearised(self, z: Tensor, tangents: Tensor) -> Tensor:
        """The Jacobian in the tangents' coordinates, (B, m, m)."""
        if z.shape[1] <= 4 * tangents.shape[2]:
            return tangents.mT @ self.jacobian(z) @ tangents
        directions = (x.contiguous() for x in tangents.unbind(2))
        columns = [torch.func.jvp(self.velocity, (z,), (x,))[1] for x in directions]
        return tangents.mT @ torch.stack(columns, 2)

    def tangents(self, z: Tensor) -> Tensor:
        """Orthonormal columns, (B, d, m)."""
        return self.prior._tangent_frame(self.outward(z), scaled=True)

    def project(self, z: Tensor) -> Tensor:
        return (self.prior.project(self.outward(z)) - self.centre) / self.scales

    def pull(self, z: Tensor) -> Tensor:
        """A step toward the manifold, far cheaper than `project`."""
        y = self.outward(z)
        if self.constrained:
            return (projected(self.prior.invariants._plain(y), y, 1) - y) / self.scales
        return 1.5 * manifold.pull(self.basis, y)[0] / self.scales  # one pull falls short

    def outside(self, z: Tensor) -> Tensor:
        """(B,): where the return to the data, and not what was learned, moves the state."""
        return manifold.pull(self.basis, self.outward(z))[2][:, 0] > 1e-3

    def smooth(self, z: Tensor, table: Tensor) -> Tensor:
        """A table's kernel average, (..., d) to (..., k)."""
        rows = z.reshape(-1, z.shape[-1]) * self.scales
        values = attend(rows, self.basis.key_vectors, self.basis.key_bias, table)
        return values.reshape(*z.shape[:-1], table.shape[1])

    def slopes(self, z: Tensor, directions: Tensor, table: Tensor) -> Tensor:
        """The derivative, (B, k), along directions (B, d), of a table's kernel average."""
        keys, out = self.basis.key_vectors * self.scales[:, None], []
        for rows in row_chunks(len(z), len(table)):
            weights = softmax_weights(z[rows], keys, self.basis.key_bias)
            out.append(softmax_derivative(weights, directions[rows] @ keys) @ table)
        return torch.cat(out)

    @cached_property
    def step(self) -> float:
        """A time in which neither a state nor a displacement of it changes much."""
        probes = self.landmarks[:: max(len(self.landmarks) // 64, 1)]
        rate = float(torch.linalg.matrix_norm(self.jacobian(probes), 2).quantile(0.9))
        return 1 / max(2 * rate, 4 / self.time_scale)

    def require_few(self, count: float, name: str) -> None:
        if count > MAX_LENGTH:
            raise ValueError(
                f"{name} needs {count:.3g} steps, past the limit of {MAX_LENGTH:,}. Lower it: the "
                f"field's characteristic time is {self.time_scale:.3g}."
            )

    @cached_property
    def _compiled(self) -> CompiledField | None:
        return compiled_field(self.field, TOLERANCE)

    def follow(self, z: Tensor, times: np.ndarray) -> Tensor:
        """(B, T, d), from states at `times[0]`, which is 0."""
        if self._compiled is not None:
            return self._orbits(self._compiled, z, times, False)[0]
        return self._solve(self.velocity, z, times).transpose(0, 1)

    def carry(self, z: Tensor, directions: Tensor, duration: float) -> tuple[Tensor, Tensor]:
        """The end of one orbit, (d,), and where displacements along directions (d, m) have gone."""
        times = np.array([0, duration])
        if self._compiled is not None and len(z) <= MAX_COMPILED_COLUMNS:
            states, carried = self._orbits(self._compiled, z[None], times, True)
            return states[0, 1], carried[0, 1] @ directions

        def rates(rows: Tensor) -> Tensor:
            return torch.cat([self.velocity(rows[:1]), rows[1:] @ self.jacobian(rows[:1])[0].T])

        end = self._solve(rates, torch.cat([z[None], self.deviation * directions.T]), times)[1]
        return end[0], end[1:].T / self.deviation

    def propagators(self, z: Tensor, step: float, count: int) -> tuple[Tensor, Tensor]:
        """The end (count, d) of each short step from z (d,), and its derivative (count, d, d)."""
        if self._compiled is not None and len(z) <= MAX_COMPILED_COLUMNS:
            states = self.follow(z[None], step * np.arange(count + 1))[0]
            carried = self._orbits(self._compiled, states[:-1], np.array([0, step]), True)[1]
            return states[1:], carried[:, 1]
        # Magnus's fourth-order rule takes all the Jacobians in two calls.
        times = step * np.r_[0, (np.arange(count)[:, None] + np.r_[GAUSS_NODES, 1]).ravel()]
        early, late, ends = self.follow(z[None], times)[0, 1:].reshape(count, 3, -1).unbind(1)
        a, b = step * self.jacobian(early), step * self.jacobian(late)
        return ends, torch.linalg.matrix_exp((a + b) / 2 + (b @ a - a @ b) / math.sqrt(48))

    def _orbits(
        self, compiled: CompiledField, z: Tensor, times: np.ndarray, linear: bool
    ) -> tuple[Tensor, Tensor]:
        """The states, and if `linear` their derivatives in the starts."""
        method = compiled.integrator.linearise if linear else compiled.integrator.follow
        most = MAX_STEPS * (times[-1] / self.step + len(times))
        orbits = method(self.outward(z), times, compiled.signal(len(times)), most_steps=most)
        if not np.isfinite(orbits.states[:, -1]).all():
            raise RuntimeError("The orbit could not be followed: it diverges, or is stiff.")
        states, carried = torch.from_numpy(orbits.states), torch.from_numpy(orbits.carried)
        return (states - self.centre) / self.scales, carried * self.scales / self.scales[:, None]

    def _solve(self, rates: Callable[[Tensor], Tensor], start: Tensor, times: np.ndarray) -> Tensor:
        """(T, ...), by SciPy's eighth-order method, which needs the fewest calls of the field."""

        def flat(_: float, state: np.ndarray) -> np.ndarray:
            return rates(torch.from_numpy(state).view(start.shape)).numpy().ravel()

        solved = solve_ivp(
            flat,
            (0.0, times[-1]),
            start.numpy().ravel(),
            "DOP853",
            times,
            rtol=TOLERANCE,
            atol=TOLERANCE * self.deviation,
            first_step=min(1e-2 * self.time_scale, times[-1]),
        )
        if not solved.success:
            raise RuntimeError(f"The orbit could not be followed: {solved.message}")
        return torch.from_numpy(solved.y.T.copy()).view(-1, *start.shape)
