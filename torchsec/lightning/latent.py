"""A latent neural ODE: the peer for recordings whose state is hidden."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchsec.storage.state import FittedModule
from torchsec.support.errors import NotFittedError, check_count, check_positive, require_memory
from torchsec.tensors.arrays import as_table, cast_like, centre_and_scale, plain_tensors, to_double

# The longest midpoint step, in characteristic times: about twelve steps to a period.
LONGEST_STEP = 0.5


class _Network(nn.Module):
    """An MLP beside a linear map. It starts small, so that the first orbits stay finite."""

    def __init__(self, n_in: int, n_out: int, width: int, depth: int, gain: float) -> None:
        super().__init__()
        self.hidden = nn.ModuleList(nn.Linear(*x) for x in pairwise([n_in] + [width] * depth))
        self.last = nn.Linear(width + n_in, n_out)
        with torch.no_grad():
            self.last.weight.mul_(gain)
            self.last.bias.zero_()

    def forward(self, x: Tensor) -> Tensor:
        features = x
        for layer in self.hidden:
            features = nn.functional.silu(layer(features))
        return self.last(torch.cat([features, x], -1))


class _Scales(FittedModule):
    """In the data's units, and so never in half precision."""

    centre: Tensor  # of the columns, then the inputs
    spread: Tensor
    sloped: Tensor  # 0 for an input under a zero-order hold
    time: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._declare("centre", "spread", "sloped", "time")


class LatentODE(nn.Module):
    """An encoder from recent rows to a hidden state, a neural ODE there, and a decoder.

        z(0) = encoder(recent rows and inputs),   dz/dt = f(z, u),   row = decoder(z)

    Use it as the neural peer of `coordinates="auto"`: it learns its own state, end to end on
    rollouts. `DynamicsModule` trains it on a data module with `history` and
    `train_on="rollouts"`. The encoder is deterministic, and takes the recent rows as evenly spaced.

    Args:
        dim: The recording's columns.
        n_states: The size of z. By default it is 2 dim + 2, and at most 16.
        history: How many rows the encoder reads.
        width: The units in each hidden layer of the three networks.
        depth: The hidden layers of f. The encoder and the decoder have one.
        n_inputs: The recording's inputs.

    Raises:
        ValueError: If a size is not a positive whole number.
        TooLargeError: If the weights would pass the memory limit.
    """

    def __init__(
        self,
        dim: int,
        n_states: int | None = None,
        history: int = 16,
        width: int = 64,
        depth: int = 2,
        n_inputs: int = 0,
    ) -> None:
        super().__init__()
        self.dim, self.n_inputs = check_count("dim", dim), check_count("n_inputs", n_inputs, 0)
        n = check_count("n_states", min(2 * dim + 2, 16) if n_states is None else n_states)
        self.n_states, self.history = n, check_count("history", history)
        self.width, self.depth = check_count("width", width), check_count("depth", depth)
        read = history * (dim + n_inputs)
        require_memory(2 * (width + n) * (read + dim + depth * width), "This model", "Lower width")
        self.encoder = _Network(read, n, width, 1, 1.0)
        self.field = _Network(n + n_inputs, n, width, depth, 0.1)
        self.decoder = _Network(n, dim, width, 1, 1.0)
        self.scales = _Scales()

    @property
    def time_scale(self) -> float | None:
        """The unit of time in which f works, or None before `standardize`."""
        return float(self.scales.time) if self.scales.time.numel() else None

    def standardize(
        self, rows: Any, time_scale: float, inputs: Any = None, *, hold: Sequence[bool] = ()
    ) -> "LatentODE":
        """Scale the networks to the data. `DynamicsModule` does this by itself.

        Args:
            rows: Training rows, (N, dim).
            time_scale: The time in which the rows move by about their standard deviation.
            inputs: (N, n_inputs).
            hold: For each input, whether it keeps its value until the next row. By default none do.

        Returns:
            This model.

        Raises:
            ValueError: If the shapes do not match the model's, or `time_scale` is not positive.
        """
        x = to_double(as_table(rows, "rows"))
        u = x[:, :0] if inputs is None else to_double(as_table(inputs, "inputs"))
        if x.shape[1] != self.dim or u.shape != (len(x), self.n_inputs):
            raise ValueError(
                f"This LatentODE needs rows (N, {self.dim}) and inputs (N, {self.n_inputs}), got "
                f"{tuple(x.shape)} and {tuple(u.shape)}."
            )
        centre, spread = centre_and_scale(torch.cat([x, u], 1), correction=0)
        found = {
            "centre": centre,
            "spread": spread,
            "sloped": x.new_tensor([not flat for flat in hold or [False] * self.n_inputs]),
            "time": x.new_tensor([check_positive("time_scale", time_scale)]),
        }
        like = self.scales.centre
        with plain_tensors(like.device):
            self.scales._assign(**{name: cast_like(y, like).clone() for name, y in found.items()})
        return self

    def forecast_rows(
        self, history: Tensor, times: Tensor, inputs: Tensor, past_inputs: Tensor
    ) -> Tensor:
        """Predict rows, by the midpoint method from each time to the next.

        Args:
            history: (B, H, dim), with H at least the model's `history`. Its last row stands at
                the first of the times.
            times: (B, T), increasing.
            inputs: (B, T, n_inputs) at those times. Its last axis is empty if there are none.
            past_inputs: (B, H, n_inputs) at the history's rows.

        Returns:
            (B, T, dim).

        Raises:
            NotFittedError: Before `standardize`.
            ValueError: If the history is too short, or has other columns.
        """
        scales, dtype, dim = self.scales, self.decoder.last.weight.dtype, self.dim
        if self.time_scale is None:
            raise NotFittedError("This LatentODE has no scales. Train it, or call standardize.")
        if history.ndim != 3 or history.shape[1] < self.history or history.shape[2] != dim:
            raise ValueError(
                f"history must have shape (B, H, {dim}) with H >= {self.history}, got "
                f"{tuple(history.shape)}. In a data module, set history={self.history}."
            )
        recent = torch.cat([history, past_inputs], 2)[:, -self.history :]
        z = self.encoder(((recent - scales.centre) / scales.spread).flatten(1).to(dtype))
        u = (inputs - scales.centre[dim:]) / scales.spread[dim:]
        lengths = times.diff()[:, :, None] / scales.time
        count = max(math.ceil(float(lengths.max()) / LONGEST_STEP), 1)
        columns = lengths / count, u[:, :-1], u.diff(dim=1) * scales.sloped / count
        states = [z]
        for h, first, change in zip(*(x.to(dtype).unbind(1) for x in columns), strict=True):
            for k in range(count):
                half = z + h / 2 * self.field(torch.cat([z, first + k * change], 1))
                z = z + h * self.field(torch.cat([half, first + (k + 0.5) * change], 1))
            states.append(z)
        return self.decoder(torch.stack(states, 1)) * scales.spread[:dim] + scales.centre[:dim]
