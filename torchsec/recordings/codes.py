"""Missing-value codes: one exact value that the motion neither reaches nor leaves by itself."""

import re

import numpy as np

from torchsec.recordings.column import Column, overshoot, sample, stretches, typical

# A value this many ranges beyond all the others is no reading of the same sensor.
FAR = 3
# A jump is this many times the bends beside it.
ABRUPT = 4
# A column with fewer values is a switch, whose every change is a jump.
MIN_LEVELS = 8
# Tried beside zero and the extremes, which are where loggers put their codes.
N_COMMONEST = 3
# Fewer lone zeros than this could be rough by chance.
MIN_ZEROS = 4


def find_codes(column: Column) -> list[float]:
    codes: list[float] = []
    while len(column):
        code = next((v for v in _suspects(column) if _is_code(column, v)), None)
        if code is None:
            break
        codes.append(code)
        column = column[column.values != code]
    return codes


def _all_nines(value: float) -> bool:
    return re.fullmatch(r"-?9{2,}(\.9+)?", f"{value:.7g}") is not None


def _suspects(column: Column) -> list[float]:
    values = column.values
    levels, counts = np.unique(sample(values), return_counts=True)
    common = levels[counts.argsort()[-N_COMMONEST:]]
    tried = dict.fromkeys(map(float, [values.min(), values.max(), 0, *common]))
    return [v for v in tried if np.count_nonzero(values == v) >= (1 if _all_nines(v) else 2)]


def _is_code(column: Column, value: float) -> bool:
    coded = column.values == value
    rest = sample(column.values[~coded])
    if not len(rest):
        return False
    low, high = rest.min(), rest.max()
    far = max(low - value, value - high) > FAR * (high - low)
    if far and _all_nines(value):
        return True
    if len(np.unique(rest)) < MIN_LEVELS:
        return False
    first, last = stretches(coded, column.run)
    if column.follows_inputs(column.pushed[first]) and column.pushed[first].mean() > 0.5:
        return False
    # A run that is one value throughout is at rest, wherever the other runs are.
    if far and np.isin(column.run[first], column.run[~coded]).all():
        return True
    if not low < value < high:
        # A ceiling or a floor is reached from the readings next to it.
        before = np.median(column.values[np.maximum(first - 1, 0)])
        if np.mean(rest < before if value > high else rest > before) > 0.9:
            return False
    sound = column[~coded]
    # Nor does a value matter that is off by a small part of the range.
    floor = max(sound.bend, sound.quantum, np.ptp(np.quantile(rest, [0.1, 0.9])) / 200)
    jumps = (_jump(column, coded, edge, side, floor) for edge, side in ((first, -1), (last, 1)))
    if min(jumps) > ABRUPT:
        return True
    return value == 0 and low < 0 < high and _zeros_are_rough(column, coded, sound.quantum)


def _jump(column: Column, coded: np.ndarray, edges: np.ndarray, side: int, floor: float) -> float:
    """The median jump on one side of the stretches, over the bend of the three cells there."""
    cells = edges[:, None] + side * np.arange(4)
    cells = cells[(cells[:, -1] >= 0) & (cells[:, -1] < len(column))]
    own = column.run[cells[:, 0]] == column.run[cells[:, -1]]
    cells = cells[own & ~coded[cells[:, 1:]].any(1)]
    x, t = column.values[cells].T, column.times[cells].T
    ahead = np.maximum((t[0] - t[1]) / (t[1] - t[2]), 1)
    bend = np.maximum(np.abs(x[1] - 2 * x[2] + x[3]), floor) * ahead
    return typical(overshoot(x[0], x[1], (x[1] - x[2]) * ahead) / np.maximum(bend, 1e-100))


def _zeros_are_rough(column: Column, zero: np.ndarray, quantum: float) -> bool:
    """With few rows to a turn nothing is a jump, but a cubic through the neighbours still misses
    a dropout by more than it misses true readings near zero."""
    misses = np.abs(np.diff(column.values, 4))
    zeros = np.convolve(zero, np.ones(5), "valid")
    inside = column.run[4:] == column.run[:-4]
    lone, others = inside & zero[2:-2] & (zeros == 1), inside & (zeros == 0)
    if min(lone.sum(), others.sum()) < MIN_ZEROS or lone.sum() < zero.sum() / 4:
        return False
    size = np.abs(column.values[2:-2][others])
    near = misses[others][size <= np.quantile(size, 0.1)]
    return typical(misses[lone]) > ABRUPT * max(np.quantile(near, 0.75), 3 * quantum)
