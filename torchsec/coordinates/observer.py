"""Hidden state, as sums of the recent past."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.coordinates.encoders import RIDGE, laguerre_encoder, subspace_encoder
from torchsec.coordinates.steps import Coordinates
from torchsec.coordinates.warp import choose_warp, unwarped, warped

# More columns than this are first reduced to principal components: one for each variable of a
# subspace, or this many beside their Laguerre filter states.
FEW_COLUMNS, FILTERED_COMPONENTS = 8, 6
MAX_WINDOWS = 20_000


def standard_outputs(rows: Tensor, m: int, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """Every column's mean and scale, and the components, (m, outputs), of the first m."""
    deviation, mean = torch.std_mean(rows, 0)
    scale = torch.where(deviation > 1e-9 * mean.abs(), deviation, 1.0)
    if m <= FEW_COLUMNS:
        return mean, scale, torch.eye(m, dtype=mean.dtype)
    # Many columns are mostly alike, and a quiet one is then mostly noise.
    scale[:m] = (scale[:m] * scale[:m].quantile(0.9)).sqrt()
    some = rows[:: math.ceil(len(rows) / 4000)]
    _, sizes, axes = torch.linalg.svd(((some - mean) / scale)[:, :m], full_matrices=False)
    count = min(int((sizes > 1e-3 * sizes[0]).sum()), most)
    return mean, scale, axes[:count].T.contiguous()


class Observer(Coordinates):
    """What `coordinates="auto"` learns: a linear map from `n_bins` means of `lag` rows each.

    The state is the `n_states` sums that best predict the future. With a `delay`, in rows, it is
    the columns and as many of their Laguerre filter states as make up `n_states`. Inputs act
    `dead_rows` late.
    """

    warp: Tensor  # (2, m)
    mean: Tensor  # (m + k,) of the columns, then of the inputs
    scale: Tensor
    components: Tensor  # (m, outputs)
    covariance: Tensor  # (W, W) of a window
    encoder: Tensor  # (W + 1, n), whose last row is the offset
    decoder: Tensor  # (n + 1, m), likewise
    feed: Tensor  # (k, m) the direct feed-through of the inputs; empty if there is none

    def __init__(
        self, n_states: int, n_bins: int, lag: int, delay: float | None = None, dead_rows: int = 0
    ) -> None:
        super().__init__()
        self.dead_rows = dead_rows
        self.n_states, self.n_bins, self.lag, self.delay = n_states, n_bins, lag, delay
        self._declare("warp", "mean", "scale", "components", "covariance", "encoder", "decoder")
        self._declare("feed")

    @property
    def n_past(self) -> int:
        return self.dead_rows + self.n_bins * self.lag - 1

    def _arguments(self) -> dict[str, Any]:
        names = "n_states", "n_bins", "lag", "delay", "dead_rows"
        return {name: vars(self)[name] for name in names}

    def fit(self, runs: Sequence[Tensor], n_inputs: int = 0, direct: bool = False) -> "Observer":
        """`runs` have no missing cells, and their last `n_inputs` columns are inputs.

        With `direct`, the inputs also reach the columns directly, after the dead time.
        """
        m, span, warp = runs[0].shape[1] - n_inputs, self.n_bins * self.lag, runs[0].new_zeros(2, 1)
        # A subspace is for motion that is nearly linear, on the user's scale.
        if self.delay and m <= FEW_COLUMNS:
            warp = choose_warp(runs)
        most = FILTERED_COMPONENTS if self.delay else self.n_states
        everything = warped(torch.cat(list(runs)), warp)
        mean, scale, components = standard_outputs(everything, m, most)
        self._assign(warp=warp, mean=mean, scale=scale, components=components)
        stride, parts = math.ceil(len(everything) / MAX_WINDOWS), []
        for run in (run for run in runs if len(run) > span + self.n_past + 1):
            windows = self._windows(self._signals(run[:, :m], run[:, m:])[self.dead_rows :])
            values = (run - mean) / scale
            acting = values[self.n_past - self.dead_rows : -span - self.dead_rows, m:]
            present = torch.cat([values[self.n_past : -span, :m], acting], 1)
            parts.append([x[::stride] for x in (windows[:-span], windows[span:], present)])
        past, future, present = (torch.cat(x) for x in zip(*parts, strict=True))
        flat, count = past.flatten(1), components.shape[1]
        if self.delay is None:
            encoder = subspace_encoder(past, future, count, self.n_states)
            encoder = torch.cat([encoder, -flat.mean(0, True) @ encoder])
            states = pad(flat @ encoder[:-1] + encoder[-1], (0, 1), value=1.0)
            causes = torch.cat([states, present[:, m : None if direct else m]], 1)
            solved = torch.linalg.lstsq(causes, present[:, :m], driver="gelsd").solution
            decoder, feed = solved.contiguous().split([states.shape[1], n_inputs * direct])
            self._assign(feed=feed.clone())
        else:
            order = self.n_states // count - 1
            encoder = laguerre_encoder(self.n_bins, self.lag, count, order, self.delay)
            encoder = pad(encoder, (0, 0, 0, 1))
            decoder = pad(components.T, (0, 0, 0, self.n_states + 1 - count)).contiguous()
        covariance = flat.T @ flat / len(flat)
        self._assign(covariance=covariance, encoder=encoder, decoder=decoder.clone())
        return self

    def align(self, rows: Tensor, inputs: Tensor | None, at: Tensor, states: Tensor) -> None:
        """Refit the encoder, to give these states at the rows `at`. A fit moves the states."""
        windows = self._windows(self._signals(rows, inputs))[at - self.n_past + self.dead_rows]
        causes = pad(windows.flatten(1), (0, 1), value=1.0)
        gram = causes.T @ causes / len(causes)
        gram.diagonal().add_(1e-3 * RIDGE)
        moved = causes.T @ (states - causes @ self.encoder) / len(causes)
        self._assign(encoder=(self.encoder + torch.linalg.solve(gram, moved)).contiguous())

    def drive(self, inputs: Tensor) -> Tensor:
        """Inputs (..., k) in standard units."""
        m = len(self.components)
        return (inputs - self.mean[m:].to(inputs)) / self.scale[m:].to(inputs)

    def outputs(self, rows: Tensor) -> Tensor:
        """The columns as the state is fitted to them, (..., outputs). Missing cells stay NaN."""
        components = self._learned("components", rows)
        m, count = components.shape
        values = (warped(rows, self.warp) - self.mean[:m].to(rows)) / self.scale[:m].to(rows)
        if m <= FEW_COLUMNS:
            return values
        missing, filled = values.isnan(), values.nan_to_num(0.0)
        for _ in range(20 if missing.any() else 0):  # the other columns stand in for a missing one
            filled = torch.where(missing, filled @ components @ components.T, filled)
        return (filled @ components).masked_fill(m - missing.sum(-1, True) < count, math.nan)

    def readout(self, like: Tensor) -> Tensor:
        """(n + 1, outputs): from a state and a one to `outputs`."""
        return self._learned("decoder", like) @ self.components.to(like)

    def _signals(self, rows: Tensor, inputs: Tensor | None) -> Tensor:
        m = len(self.components)
        if len(self.mean) == m:
            return self.outputs(rows)
        if inputs is None:
            raise ValueError("The hidden state of a driven system needs the rows' inputs too.")
        drive = pad(self.drive(inputs.to(rows)), (0, 0, self.dead_rows, 0), value=math.nan)
        return torch.cat([self.outputs(rows), drive[..., : rows.shape[-2], :]], -1)

    def _windows(self, signals: Tensor) -> Tensor:
        """(..., windows, n_bins, signals)."""
        means = signals.unfold(-2, self.lag, 1).nanmean(-1)
        return means.unfold(-2, (self.n_bins - 1) * self.lag + 1, 1)[..., :: self.lag].mT

    def forward(self, rows: Tensor, inputs: Tensor | None = None) -> Tensor:
        if rows.shape[-2] <= self.n_past:
            raise ValueError(f"{self} needs {self.n_past + 1} rows, got {rows.shape[-2]}.")
        encoder = self._learned("encoder", rows)
        signals = self._signals(rows, inputs)[..., self.dead_rows :, :]
        return self._windows(signals).flatten(-2) @ encoder[:-1] + encoder[-1]

    def guess(self, rows: Tensor, inputs: Tensor | None) -> tuple[Tensor, Tensor]:
        """The state at the last of rows (B, H, m), however few they are and whatever is missing.

        What is unknown takes its mean given the rest. Also returns the covariance that this adds.
        """
        span, encoder = self.n_past + 1, self._learned("encoder", rows)
        signals = self._signals(rows[:, -span:], None if inputs is None else inputs[:, -span:])
        signals = pad(signals, (0, 0, span - signals.shape[1], 0), value=math.nan)
        window = self._windows(signals)[:, -1].flatten(1)
        known, weights = window.isfinite(), encoder[:-1]
        if known.all():
            return window @ weights + encoder[-1], rows.new_zeros(())
        covariance, window = self.covariance.to(rows), window.nan_to_num(0.0)
        among = covariance * (known[:, :, None] & known[:, None])
        among = among + torch.diag_embed(torch.where(known, 1e-3 * RIDGE, 1.0))
        overlaps = known[:, :, None] * (covariance @ weights)
        gains = torch.linalg.solve(among, overlaps)
        unknown = weights.T @ covariance @ weights - overlaps.mT @ gains
        return (window[:, None] @ gains)[:, 0] + encoder[-1], unknown

    def inverse(self, states: Tensor, inputs: Tensor | None = None) -> Tensor:
        """Without `inputs`, any direct feed-through is that of their mean."""
        decoder, m = self._learned("decoder", states), len(self.components)
        values = states @ decoder[:-1] + decoder[-1]
        if inputs is not None and self.feed.numel():
            values = values + self.drive(inputs.to(states)) @ self.feed.to(states)
        return unwarped(values * self.scale[:m].to(states) + self.mean[:m].to(states), self.warp)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # Format version 2 has no feed-through.
        state_dict.setdefault(prefix + "feed", torch.empty(0, device="cpu"))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers.setdefault("feed", self.encoder.new_empty(0))
