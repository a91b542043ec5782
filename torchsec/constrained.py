"""Any field, held to the data's geometry."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsec.flow.solves import Solvable, current_solve
from torchsec.flow.tangency import Tangency
from torchsec.forecasting.driven import DrivenField
from torchsec.geometry import manifold
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.invariants.module import Invariants
from torchsec.neural import Hold, count_inputs
from torchsec.support.errors import check_positive
from torchsec.tensors.evaluation import as_states, solver_state
from torchsec.tensors.precision import precisely

# The default pull, per standard deviation travelled. With exact tangency it has only the solver's
# error to undo.
_PULL = 0.1


class ConstrainedField(Solvable):
    """A field made tangent to invariants, and drawn back to the constraints.

    >>> model = ConstrainedField(NeuralField(12), Invariants().fit(runs))
    >>> orbit = torchdiffeq.odeint(model, y0, t)

    It is `P(y) f(t, y) + attraction * (pi(y) - y)`, where P removes the part along the
    invariants' gradients and pi is a Newton step to the constraints. A conserved quantity's level
    belongs to the orbit, so nothing pulls to it: it is kept as well as the solver keeps it.

    Args:
        field: Any `f(t, y)`, or a module with a method `velocity(y, u)`.
        invariants: `Invariants`, or a `DiffusionBasis` for its manifold. They may be fitted, or
            loaded from a state dict, later.
        attraction: The rate of the pull; 0 turns it off. By default it is a tenth of the field's
            speed in standard deviations of the data, so it needs no unit of time. With a
            `DiffusionBasis` it is the speed in bandwidths.

    Raises:
        TypeError: If `field` or `invariants` is none of these.
        ValueError: If `attraction` is negative or not finite.
    """

    def __init__(
        self,
        field: Any,
        invariants: Invariants | DiffusionBasis,
        *,
        attraction: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(invariants, Invariants | DiffusionBasis):
            raise TypeError(
                "ConstrainedField takes a field, then Invariants or a DiffusionBasis, got "
                f"{type(field).__name__} and {type(invariants).__name__}. For a function of your "
                "own, pass Invariants(constraints=function).fit(states)."
            )
        if not callable(field):
            raise TypeError(f"field must be a function f(t, y) or a module, got {field!r}.")
        if attraction is not None:
            attraction = check_positive("attraction", attraction, or_zero=True)
        self.field, self.invariants, self.attraction = field, invariants, attraction

    @property
    def n_inputs(self) -> int | None:
        """How many inputs the field takes, or None if it does not say."""
        return count_inputs(self.field)

    def forward(self, t: Any, y: Tensor | None = None) -> Tensor:
        """The right-hand side for an ODE solver.

        Args:
            t: The time, which is passed on to the field.
            y: States, (..., d).

        Returns:
            The held field, (..., d).

        Raises:
            NotFittedError: If the invariants are not fitted.
            ValueError: If y, or what the field returns, has the wrong shape.
        """
        modules: Any = self._modules  # attributes would take as long as the projection
        field = self.field if (field := modules.get("field")) is None else field
        y = as_states(solver_state(t, y), modules["invariants"]._like())
        if getattr(type(field), "forward", None) is nn.Module.forward:
            return self.velocity(y)
        return self._hold(y, field(t, y))

    def velocity(self, y: Tensor, u: Any = None) -> Tensor:
        """The held field without a time. A plain `f(t, y)` is taken at t = 0.

        Args:
            y: States, (..., d).
            u: A driven field's input, (..., k).

        Returns:
            The held field, (..., d).

        Raises:
            TypeError: If the field has no `velocity` to pass u to. Otherwise as `forward`.
        """
        y = as_states(y, self.invariants._like())
        if hasattr(self.field, "velocity"):
            return self._hold(y, self.field.velocity(*((y,) if u is None else (y, u))))
        if u is not None:
            kind = type(self.field).__name__
            raise TypeError(f"With inputs, {kind} needs a method velocity(y, u).")
        return self._hold(y, self.field(y.new_zeros(()), y))

    def driven(self, u: Any, times: Any = None, *, hold: Hold = None) -> DrivenField:
        """The held field under an input. Gradients reach `u`.

        Args:
            u: As for `SECVectorField.driven`, like `times` and `hold`. For a module of your own,
                it is a function u(t, y).

        Returns:
            A module f(t, y) that shares this one.

        Raises:
            TypeError: If the field has no `driven` of its own, and u is not a function.
        """
        if hasattr(self.field, "driven"):
            driven = self.field.driven(u, times, hold=hold)
            driven.field = self
            return driven
        if not callable(u) or times is not None or hold is not None:
            raise TypeError(
                f"{type(self.field).__name__} has no method driven, so u must be a function "
                "u(t, y), without times or hold."
            )
        return DrivenField(self, u)

    # torchdiffeq looks for callbacks on the outermost module. A sampled input needs its own.
    @property
    def callback_step(self) -> Any:
        """What torchdiffeq calls before each step: the inner field's, if it has one."""
        return getattr(self.field, "callback_step", super().callback_step)

    @property
    def callback_step_adjoint(self) -> Any:
        """As `callback_step`, in the backward pass of `odeint_adjoint`."""
        return getattr(self.field, "callback_step_adjoint", super().callback_step_adjoint)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("callback_"):
            return getattr(self.field, name)
        return super().__getattr__(name)

    def _hold(self, y: Tensor, velocity: Any) -> Tensor:
        if not isinstance(velocity, Tensor) or not _covers(velocity, y):
            got = tuple(velocity.shape) if isinstance(velocity, Tensor) else type(velocity).__name__
            raise ValueError(f"field must keep the shape of y, {tuple(y.shape)}, got {got}.")
        geometry: Any = self._modules["invariants"]
        rows, vectors, like = y, velocity, geometry._buffers["centre"]
        if not (y.ndim == velocity.ndim == 2 and y.shape == velocity.shape):
            rows, vectors = (x.reshape(-1, y.shape[-1]) for x in (y.expand_as(velocity), velocity))
        if rows.dtype is not like.dtype:
            rows = rows.to(torch.promote_types(y.dtype, like.dtype))
        method = self._to_invariants if isinstance(geometry, Invariants) else self._to_manifold

        def hold(x: Tensor) -> Tensor:
            return method(geometry, x, vectors if vectors.dtype is x.dtype else vectors.to(x.dtype))

        held = precisely(hold, rows, vectors)
        held = held if held.ndim == velocity.ndim else held.reshape(velocity.shape)
        return held if held.dtype is y.dtype else held.to(y.dtype)

    def _to_invariants(self, geometry: Invariants, rows: Tensor, vectors: Tensor) -> Tensor:
        pulled = geometry._facts.n_constraints
        pull = self._pull(_PULL, lambda: vectors / geometry.scales) if pulled else (0.0, 0.0)
        return Tangency(geometry, *pull).velocity(rows, vectors)

    def _to_manifold(self, basis: DiffusionBasis, rows: Tensor, vectors: Tensor) -> Tensor:
        toward, shift, far = manifold.pull(basis, rows)
        along, slide = manifold.tangent_parts(basis, rows, vectors, toward)
        # These tangents are estimates, so the pull has to outweigh a steady leak.
        scaled = along / (basis.bandwidth * basis.scales.to(rows.dtype))
        rate, share = self._pull(1.0, lambda: scaled)
        # The offset keeps derivatives finite at a fixed point.
        speed = (scaled.square().sum(1, keepdim=True) + 1e-24).sqrt()
        return along + (rate + share * speed) * torch.lerp(toward - slide, shift, far)

    def _pull(self, share: float, scaled: Callable[[], Tensor]) -> tuple[float, float]:
        """Its fixed rate, and its rate per unit of the speed of `scaled()` vectors."""
        rate, share = (0.0, share) if self.attraction is None else (self.attraction, 0.0)
        if (solve := current_solve()) is not None and solve.backward:
            speed = max(scaled().norm(dim=1).tolist(), default=0.0)
            if solve.turns_pull(rate + share * speed):
                return -rate, -share
        return rate, share


def _covers(velocity: Tensor, y: Tensor) -> bool:
    """A batch of inputs may add axes in front."""
    if velocity.ndim < y.ndim or velocity.shape == y.shape:
        return velocity.ndim == y.ndim
    pairs = zip(velocity.shape[::-1], y.shape[::-1], strict=False)
    return velocity.shape[-1] == y.shape[-1] and all(own in (1, size) for size, own in pairs)
