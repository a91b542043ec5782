"""A float64 copy of a field, in the centred and scaled columns where its distances are taken."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from torchsec.field import SECVectorField
from torchsec.geometry import manifold
from torchsec.geometry.attention import attend, softmax_derivative, softmax_weights
from torchsec.neural import ResidualField
from torchsec.tensors.arrays import CPU, plain_tensors, row_chunks
from torchsec.tensors.evaluation import as_states

Field = SECVectorField | ResidualField
# The speed at a fixed point, as a fraction of the typical speed. The fit's error may lift a
# double zero clear of zero, so Newton's method cannot be asked to converge.
AT_REST = 1e-4


def prior_of(field: Field) -> SECVectorField:
    if not isinstance(field, Field):
        raise TypeError(
            f"field must be an SECVectorField or a ResidualField, got {type(field).__name__}."
        )
    prior = field.prior if isinstance(field, ResidualField) else field
    prior._like()
    return prior


def jacobian_of(field: Field, rows: Tensor) -> Tensor:
    """(B, d, d). A network has no closed form."""
    if isinstance(field, SECVectorField):
        return field.jacobian(rows)
    slopes = torch.func.jacrev(lambda y: field.velocity(y).sum(0))(rows)
    return slopes.transpose(0, 1)


class Dynamics:
    """Methods take states z (B, d). `inward` and `outward` convert from and to the user's y."""

    def __init__(self, field: Field) -> None:
        self.like = prior_of(field).basis.centre
        with plain_tensors(CPU):
            self.field = copy.deepcopy(field).to(CPU).double().requires_grad_(False).eval()
        self.prior = prior_of(self.field)
        self.basis = self.prior.basis
        self.scales, self.centre = self.basis.scales, self.basis.centre
        self.landmarks = self.basis.offsets / self.scales
        self.spread = float(self.landmarks.square().sum(1).mean().sqrt())
        self.detail = min(self.basis.bandwidth, self.spread)  # the length over which fields change
        probes = self.landmarks[:: max(len(self.landmarks) // 1024, 1)]
        self.speed = float(self.velocity(probes).square().sum(1).mean().sqrt())
        self.attracts = self.prior._fitted_rates().attraction > 0
        self.crossing = self.spread / (self.speed or 1.0)

    def inward(self, y: Any, name: str = "y") -> Tensor:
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
        frame = manifold.bounded(self.basis, partial(manifold.tangent_frame, scaled=True))
        return frame(self.outward(z))

    def project(self, z: Tensor, roughly: bool = False) -> Tensor:
        move = partial(manifold.snap, self.basis) if roughly else self.basis.project
        return (move(self.outward(z)) - self.centre) / self.scales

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

    def follow(
        self,
        start: Tensor,
        duration: float,
        rates: Callable[[Tensor], Tensor] | None = None,
        tolerance: float = 1e-9,
        **options: Any,
    ) -> Any:
        """SciPy's solution from a flat state, of the field or of other `rates`."""
        function, unit = rates or self.velocity, self.crossing

        def flat(_: float, state: np.ndarray) -> np.ndarray:
            return function(torch.from_numpy(state)).numpy()

        solved = solve_ivp(
            flat,
            (0.0, duration),
            start.numpy(),
            "DOP853",
            rtol=tolerance,
            atol=tolerance * self.spread,
            first_step=min(1e-2 * unit, duration),
            **options,
        )
        if not solved.success:
            raise RuntimeError(f"The orbit could not be followed: {solved.message}")
        return solved
