"""Errors of two models on the same seeds, compared in pairs."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

LEVEL = 0.95


class Ratio(NamedTuple):
    """The geometric mean of one error over another, with its confidence interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        if math.isnan(self.value):
            return "undefined"
        known = self.low > 0 and self.high < math.inf
        return (
            f"{shown(self.value)} [{shown(self.low)}, {shown(self.high)}]"
            if known
            else shown(self.value)
        )


def shown(value: float) -> str:
    return f"{value:.0f}" if 100 <= value < 1e5 else f"{value:.3g}"


def geometric_mean(values: Sequence[float]) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.exp(np.log(values).mean()))


def ratio(first: Sequence[float], second: Sequence[float]) -> Ratio:
    """By Student's t on the seeds' log ratios. One seed gives no interval.

    An infinite or zero error has no logarithm. The models then separate only if that is so, in
    the same direction, for every seed.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.where(np.equal(first, second), 0.0, np.log(first) - np.log(second))
        mean, count = float(logs.mean()), len(logs)
    if count > 1 and (logs == logs[0]).all():
        return Ratio(*[math.exp(mean)] * 3)
    if count < 2 or not np.isfinite(logs).all():
        return Ratio(math.exp(mean), 0.0, math.inf)
    half = stats.t.ppf((1 + LEVEL) / 2, count - 1) * stats.sem(logs)
    with np.errstate(over="ignore"):
        return Ratio(*map(float, np.exp([mean, mean - half, mean + half])))


def winner(errors: Mapping[str, Sequence[float]]) -> str | None:
    """The model whose interval against each other one lies below 1, if there is one."""
    for name, own in errors.items():
        others = [x for other, x in errors.items() if other != name]
        if others and all(ratio(own, x).high < 1 for x in others):
            return name
    return None
