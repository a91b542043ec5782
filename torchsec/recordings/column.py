"""One column's known cells through all the runs, as the searches for artefacts see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import bdtrc

# A median of this many values is as good as one of them all.
SAMPLE = 20_000
# The level of the binomial test that events follow the inputs' jumps.
CHANCE = 0.02
# A response comes within so many rows of its cause: after a dead time, or at once.
RESPONSE_ROWS = (20, 5)


def sample(values: np.ndarray) -> np.ndarray:
    """Drawn at random, since a stride could keep time with the motion."""
    if len(values) <= SAMPLE:
        return values
    return values[np.random.default_rng(0).integers(len(values), size=SAMPLE)]


def typical(values: np.ndarray) -> float:
    """The median size, or 0 of nothing."""
    return float(np.median(np.abs(sample(values)))) if len(values) else 0.0


def column_range(values: np.ndarray, tail: float) -> float:
    """The range without that share of the values at each end."""
    return float(np.ptp(np.quantile(sample(values), [tail, 1 - tail])))


def stretches(mask: np.ndarray, run: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last index of each unbroken stretch of true entries within a run."""
    where = np.flatnonzero(mask)
    if not len(where):
        return where, where
    ends = np.flatnonzero((np.diff(where) > 1) | (np.diff(run[where]) > 0))
    return where[np.r_[0, ends + 1]], where[np.r_[ends, -1]]


@dataclass(frozen=True)
class Column:
    """A column's n cells that are not missing. Indexing it selects cells."""

    values: np.ndarray  # (n,)
    rows: np.ndarray  # (n,) numbered through all the runs
    times: np.ndarray  # (n,)
    run: np.ndarray  # (n,)
    since: np.ndarray  # (n,) rows since an input jumped; inf if none has

    def __getitem__(self, which: np.ndarray) -> "Column":
        if which.dtype == bool and which.all():
            return self
        parts = self.values, self.rows, self.times, self.run, self.since
        return Column(*(part[which] for part in parts))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def joined(self) -> np.ndarray:
        """(n - 1,) whether a cell and the next are in one run."""
        return self.run[1:] == self.run[:-1]

    @cached_property
    def steps(self) -> np.ndarray:
        """(n - 1,) to the next cell, and 0 between runs."""
        return np.diff(self.values) * self.joined

    @cached_property
    def bend(self) -> float:
        """The usual second difference: noise, or curvature where the rows are far apart."""
        return typical(np.diff(self.steps)[self.joined[1:] & self.joined[:-1]])

    @cached_property
    def quantum(self) -> float:
        """The sensor's resolution, or next to nothing. A few levels say nothing of it."""
        spacings = np.diff(np.unique(sample(self.values)))
        return float(np.quantile(spacings, 0.25, method="lower")) if len(spacings) > 2 else 0.0

    def responses(self, cells: np.ndarray) -> np.ndarray:
        """Which events, beginning at these cells, answer a jump of an input."""
        for rows in RESPONSE_ROWS:
            soon = self.since[cells] < rows
            count = int(soon.sum())
            if count and bdtrc(count - 1, len(cells), np.mean(self.since < rows)) < CHANCE:
                return soon
        return np.zeros(len(cells), bool)


def overshoot(value: np.ndarray | float, last: np.ndarray, step: np.ndarray) -> np.ndarray:
    """How far `value` lies from where a motion at `last` could get by its next `step`.

    The motion may stop short, as at a wall, or speed up by half.
    """
    reach = last + 1.5 * step
    below, above = np.minimum(last, reach) - value, value - np.maximum(last, reach)
    return np.maximum(np.maximum(below, above), 0)
