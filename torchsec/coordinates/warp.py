"""A logarithmic scale for a column of sharp pulses, on which its motion is smoother."""

from collections.abc import Sequence

import torch
from torch import Tensor

# The knees that are tried, in standard deviations. A sharper one would magnify the noise
# between pulses.
KNEES = (0.2, 0.8)
# A scale is judged by the likelihood of each row given this many before it.
ORDER = 12
# The gain in that likelihood, in nats a row, that pays for leaving the user's scale.
GAIN = 0.25
MAX_ROWS = 6000


def warped(rows: Tensor, warp: Tensor) -> Tensor:
    """`warp` is (2, m): each column's origin and its knee, which is 0 for none."""
    origin, knee = warp.to(rows)
    return torch.where(knee > 0, ((rows - origin) / torch.where(knee > 0, knee, 1)).asinh(), rows)


def unwarped(values: Tensor, warp: Tensor) -> Tensor:
    origin, knee = warp.to(values)
    return torch.where(knee > 0, (values * (knee > 0)).sinh() * knee + origin, values)


def choose_warp(runs: Sequence[Tensor]) -> Tensor:
    windows = torch.cat([run.unfold(0, ORDER + 1, 1) for run in runs if len(run) > ORDER])
    windows, chosen = windows[:: -(-len(windows) // MAX_ROWS)], []
    for column in windows.unbind(1):
        low, high, deviation = float(column.min()), float(column.max()), float(column.std())
        options = [(0.0, 0.0)]
        for knee in (deviation * x for x in KNEES if deviation):
            options += [(low - knee, knee / 2), (high + knee, knee / 2)]
            options += [(float(column.median()), knee)]
        costs = torch.tensor(
            [_cost(column, *option) + GAIN * (option[1] > 0) for option in options]
        )
        chosen.append(options[int(costs.argmin())])
    return windows.new_tensor(chosen).T.contiguous()


def _cost(windows: Tensor, origin: float, knee: float) -> float:
    """Minus the log likelihood of a row, by linear prediction on this scale."""
    values = warped(windows, windows.new_tensor([origin, knee]))
    values = values - values.mean(0)
    weights = torch.linalg.lstsq(values[:, :-1], values[:, -1:], driver="gelsd").solution
    stretch = ((windows[:, -1] - origin).square() + knee**2).log().mean() / 2 if knee else 0.0
    return float((values[:, -1:] - values[:, :-1] @ weights).std().log() + stretch)
