"""Fields that a network learns: alone, or on top of an SEC prior."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchsec.field import SECVectorField
from torchsec.flow.solves import Solvable
from torchsec.flow.stored import StoredTerms
from torchsec.forecasting.driven import DrivenField, drive
from torchsec.forecasting.inputs import evaluate_at
from torchsec.storage.averages import SteadyModule
from torchsec.support.errors import check_count, require_memory
from torchsec.tensors.arrays import as_table, cast_like, centre_and_scale, plain_tensors, to_double
from torchsec.tensors.evaluation import as_states, solver_state

ACTIVATIONS = {
    "silu": nn.SiLU,
    "tanh": nn.Tanh,
    "gelu": nn.GELU,
    "softplus": nn.Softplus,
    "relu": nn.ReLU,
}
Hold = bool | Sequence[bool] | None


class NeuralField(SteadyModule):
    """The neural ODE baseline: an MLP with `depth` hidden layers of `width` units.

    Call `standardize` before training, unless the data's columns are already near unit size.
    With `n_inputs`, it is driven, and is called as a driven SEC field is.

    Args:
        dim: The state's columns, d.
        width: The units in each hidden layer.
        depth: The number of hidden layers.
        activation: "silu", "tanh", "gelu", "softplus" or "relu".
        n_inputs: The inputs' columns, k.

    Raises:
        ValueError: If a size is not a count, or the activation is unknown.
        TooLargeError: If the weights would pass the memory limit.
    """

    centre: Tensor
    spread: Tensor
    speed: Tensor
    input_centre: Tensor
    input_spread: Tensor
    n_inputs = 0  # also of one that was pickled before there were inputs

    def __init__(
        self,
        dim: int,
        width: int = 128,
        depth: int = 3,
        activation: str = "silu",
        n_inputs: int = 0,
    ) -> None:
        super().__init__()
        self.dim, self.width = check_count("dim", dim), check_count("width", width)
        self.depth, self.activation = check_count("depth", depth), activation
        self.n_inputs = check_count("n_inputs", n_inputs, 0)
        if activation not in ACTIVATIONS:
            raise ValueError(
                f"activation must be one of {', '.join(ACTIVATIONS)}, got {activation!r}."
            )
        require_memory(
            2 * width * (2 * dim + n_inputs + depth * width), "This network", "Lower width"
        )
        layers: list[nn.Module] = []
        for sizes in pairwise([dim + n_inputs] + [width] * depth):
            layers += [nn.Linear(*sizes), ACTIVATIONS[activation]()]
        self.layers = nn.Sequential(*layers, nn.Linear(width, dim))
        self.register_buffer("centre", torch.zeros(dim))
        self.register_buffer("spread", torch.ones(dim))
        self.register_buffer("speed", torch.ones(dim))
        if n_inputs:
            self.register_buffer("input_centre", torch.zeros(n_inputs))
            self.register_buffer("input_spread", torch.ones(n_inputs))
            self.terms = StoredTerms()
            self.terms.held = (False,) * n_inputs
            self.terms.input_range = torch.tensor([[-math.inf], [math.inf]]).repeat(1, n_inputs)

    def standardize(self, points: Any, velocities: Any, inputs: Any = None) -> "NeuralField":
        """Scale the network's arguments and result to some samples. Its weights stay as they are.

        Args:
            points: States, (N, d).
            velocities: The field's values there, (N, d).
            inputs: (N, k), if it is driven.

        Returns:
            This field.

        Raises:
            ValueError: If the samples are misshapen or not finite, or N is less than 2.
        """
        x, v = to_double(as_table(points, "points")), to_double(as_table(velocities, "velocities"))
        if x.shape != v.shape or x.shape[1] != self.dim or len(x) < 2:
            raise ValueError(
                f"A NeuralField with dim={self.dim} needs points and velocities of shape "
                f"(N, {self.dim}), got {tuple(x.shape)} and {tuple(v.shape)}."
            )
        u = x[:, :0] if inputs is None else to_double(as_table(inputs, "inputs"))
        if u.shape != (len(x), self.n_inputs):
            raise ValueError(
                f"A NeuralField with n_inputs={self.n_inputs} needs inputs of shape "
                f"{(len(x), self.n_inputs)}, got {None if inputs is None else tuple(u.shape)}."
            )
        scales = dict(zip(("centre", "spread"), centre_and_scale(x), strict=True))
        scales["speed"] = v.square().mean(0).sqrt()
        if self.n_inputs:
            scales["input_centre"], scales["input_spread"] = centre_and_scale(u)
        like = self.centre
        with plain_tensors(like.device):
            for name, scale in scales.items():
                setattr(self, name, cast_like(scale, like).clone())
            if self.n_inputs:
                self.terms.input_range = cast_like(torch.stack([u.amin(0), u.amax(0)]), like)
        return self

    def forward(self, t: Any, y: Tensor | None = None) -> Tensor:
        """The right-hand side for an ODE solver: `velocity(y)`, whatever the time.

        Args:
            t: The time, which is not used.
            y: States, (..., d).

        Returns:
            The velocities, (..., d).

        Raises:
            TypeError: If y is missing, or comes before t. Otherwise as `velocity`.
        """
        return self.velocity(solver_state(t, y))

    def velocity(self, y: Tensor, u: Any = None) -> Tensor:
        """The field at some states.

        Args:
            y: States, (..., d).
            u: A driven field's input, (..., k). It broadcasts against y.

        Returns:
            The velocities, (..., d), in y's dtype.

        Raises:
            ValueError: If a shape is wrong, or u is given or left out against the field's kind.
        """
        y, drivers = as_states(y, self.centre), []
        if self.n_inputs or u is not None:
            y, u = _broadcast(self._driver(), y, u)
            drivers.append((u - self.input_centre) / self.input_spread)
        scaled = (y - self.centre) / self.spread
        scaled = torch.cat([scaled, *drivers], -1) if drivers else scaled
        return (self.layers(scaled.to(self.layers[0].weight.dtype)) * self.speed).to(y.dtype)  # type: ignore[arg-type]

    def driven(self, u: Any, times: Any = None, *, hold: Hold = None) -> DrivenField:
        """The field under an input, for any solver. Gradients reach `u`.

        Args:
            u: A constant (k,), samples (..., T, k), or a function u(t, y).
            times: Those of the samples, (T,), or their step.
            hold: Whether each input keeps a sample's value until the next.

        Returns:
            A module f(t, y) that shares this one.

        Raises:
            ValueError: If the field takes no input, or u and times do not match.
        """
        return drive(self._driver(), u, times, hold)

    def _driver(self) -> "NeuralField":
        if not self.n_inputs:
            raise ValueError("This NeuralField takes no u. Make it with n_inputs.")
        return self

    def _like(self) -> Tensor:
        return self.centre

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Weights may be in half precision. The scales, in the data's units, stay in float32."""
        scales = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        for name, old in scales.items():
            if (new := getattr(self, name)).element_size() < 4:
                setattr(self, name, old.float().to(new.device))
        return self


class ResidualField(Solvable):
    """`prior(y)` plus the tangent part of `network(y)`, so training cannot push orbits off.

    Use it to refine a fit on rollouts, or under a loss of your own. Beyond the data's reach the
    network's part fades out, which leaves the prior's pull back. An input u goes to the prior if
    that is driven, and to a network that has `n_inputs`.

    Args:
        prior: The SEC field. It may be fitted later.
        network: Any module from (..., d) to (..., d), or a field with a `velocity` method.

    Raises:
        TypeError: If they are of other kinds.
    """

    def __init__(self, prior: SECVectorField, network: nn.Module) -> None:
        super().__init__()
        if not isinstance(prior, SECVectorField) or not isinstance(network, nn.Module):
            raise TypeError(
                "ResidualField takes an SECVectorField, then an nn.Module, got "
                f"{type(prior).__name__} and {type(network).__name__}."
            )
        self.prior, self.network = prior, network

    def forward(self, t: Any, y: Tensor | None = None) -> Tensor:
        """The right-hand side for an ODE solver: `velocity(y)`, whatever the time.

        Args:
            t: The time, which is not used.
            y: States, (..., d).

        Returns:
            The velocities, (..., d).

        Raises:
            TypeError: If y is missing, or comes before t. Otherwise as `velocity`.
        """
        return self.velocity(solver_state(t, y))

    def velocity(self, y: Tensor, u: Any = None) -> Tensor:
        """The field at some states.

        Args:
            y: States, (..., d).
            u: A driven field's input, (..., k). It broadcasts against y.

        Returns:
            The velocities, (..., d), in y's dtype.

        Raises:
            NotFittedError: If the prior is not fitted.
            ValueError: If a shape is wrong, or u is given or left out against the field's kind.
        """
        prior, network = self.prior, self.network
        y, known, taken = as_states(y, prior._like()), count_inputs(prior), count_inputs(network)
        if u is not None or known or taken:
            y, u = _broadcast(self._driver(), y, u)
        arguments = (y, u) if taken else (y,)
        if hasattr(network, "velocity"):
            output = network.velocity(*arguments)  # type: ignore[operator]
        else:
            dtype = next(network.parameters(), y).dtype
            output = network(*(x.to(dtype) for x in arguments))
        if output.shape != y.shape:
            raise ValueError(
                f"network must keep the shape of y, {tuple(y.shape)}, got {tuple(output.shape)}."
            )
        return prior.velocity(y, u if known else None) + prior._tangent_part(y, output)

    def driven(self, u: Any, times: Any = None, *, hold: Hold = None) -> DrivenField:
        """The field under an input, for any solver. Gradients reach `u`.

        Args:
            u: A constant (k,), samples (..., T, k), or a function u(t, y).
            times: Those of the samples, (T,), or their step.
            hold: Whether each input keeps a sample's value until the next.

        Returns:
            A module f(t, y) that shares this one.

        Raises:
            ValueError: If the field takes no input, or u and times do not match.
        """
        driven = drive(self._driver(), u, times, hold)
        driven.field = self
        return driven

    def _driver(self) -> nn.Module:
        """The part that knows the inputs' names, ranges and staircases."""
        known, taken = count_inputs(self.prior), count_inputs(self.network)
        if taken and not known and isinstance(self.network, NeuralField):
            return self.network
        if taken and taken != known:
            raise ValueError(
                f"The network takes {taken} inputs, but the prior was fitted with {known}. Only a "
                "NeuralField can add inputs to a prior that has none."
            )
        return self.prior


def count_inputs(field: Any) -> int | None:
    """None for a module that does not say."""
    if isinstance(field, SECVectorField):
        return field.terms.n_inputs
    if isinstance(field, ResidualField):
        return count_inputs(field.prior) or count_inputs(field.network) or 0
    return getattr(field, "n_inputs", None)


def velocity_at(field: Any, t: Tensor, y: Tensor, u: Any) -> Tensor:
    """Of any field: `field(t, y)`, or with an input `field.velocity(y, u)`."""
    if u is None:
        return field(t, y)
    if not hasattr(field, "velocity"):
        raise TypeError(f"With inputs, {type(field).__name__} needs a method velocity(y, u).")
    return field.velocity(y, u)


def _broadcast(field: Any, y: Tensor, u: Any) -> tuple[Tensor, Tensor]:
    """y and u of one batch shape and dtype, checked as an SEC field checks them."""
    joined = evaluate_at(field, lambda rows, inputs: torch.cat([rows, inputs], 1), y, u)
    return joined[..., : y.shape[-1]], joined[..., y.shape[-1] :]
