"""Missing-value codes: one exact value that the motion neither reaches nor leaves by itself."""

import re

import numpy as np

from torchsec.recordings.column import Column, column_range, overshoot, sample, stretches, typical

# A value this many ranges beyond all the others is no reading of the same sensor.
FAR = 3
# A jump is this many times the bends beside it.
ABRUPT = 4
# A column with fewer values is a switch, whose every change is a jump.
MIN_LEVELS = 8
# Tried beside the plain codes and the extremes, which are where loggers put their codes.
N_COMMONEST = 3
# The codes that loggers use although they lie within the readings' range.
PLAIN = (0, -1)
# Fewer lone cells than this could be rough by chance.
MIN_LONE = 4


def find_codes(column: Column) -> list[float]:
    """The values that stand for no measurement in this column, such as -9999."""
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
    tried = dict.fromkeys(map(float, [values.min(), values.max(), *PLAIN, *common]))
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
    first = stretches(coded, column.run)[0]
    changes = np.flatnonzero((coded[1:] != coded[:-1]) & column.joined) + 1
    for own in (changes[coded[changes]], changes[~coded[changes]]):
        if column.responses(own).sum() > len(own) / 2:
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
    # In a staircase every level is jumped to.
    if value not in PLAIN and len(first) < MIN_LONE and not typical(sound.steps):
        return False
    # A value that is off by a small part of the range does no harm.
    floor = max(sound.bend, sound.quantum, column_range(rest, 0.1) / 200)
    jump = _jumps(column, coded, floor)
    # Where the motion itself jumps to a value, it jumps to the values next to it as well.
    if jump > ABRUPT and jump > ABRUPT * _jumps(sound, _nearest(sound, value, len(first)), floor):
        return True
    return value in PLAIN and low < value < high and _is_rough(column, value, sound.quantum)


def _nearest(column: Column, value: float, count: int) -> np.ndarray:
    """(n,) about `count` cells whose values are the closest."""
    distances = np.abs(column.values - value)
    count = min(count, len(column) // 10)
    return distances <= np.partition(distances, count)[count]


def _jumps(column: Column, coded: np.ndarray, floor: float) -> float:
    """The lesser of the jumps to the coded cells and from them."""
    first, last = stretches(coded, column.run)
    return min(_jump(column, coded, first, -1, floor), _jump(column, coded, last, 1, floor))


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


def _is_rough(column: Column, value: float, quantum: float) -> bool:
    """With few rows to a period nothing is a jump, but a cubic through the neighbours still misses
    a dropout by more than it misses true readings near that value."""
    coded, misses = column.values == value, np.abs(np.diff(column.values, 4))
    counts = np.convolve(coded, np.ones(5), "valid")
    inside = column.run[4:] == column.run[:-4]
    lone, others = inside & coded[2:-2] & (counts == 1), inside & (counts == 0)
    if min(lone.sum(), others.sum()) < MIN_LONE or lone.sum() < coded.sum() / 4:
        return False
    # A true reading at the foot of a jump is missed too, but lies next to one neighbour.
    steps = np.abs(column.steps)
    if typical(np.minimum(steps[1:-2], steps[2:-1])[lone]) <= ABRUPT * quantum:
        return False
    size = np.abs(column.values[2:-2][others] - value)
    near = misses[others][size <= np.quantile(size, 0.1)]
    return typical(misses[lone]) > ABRUPT * max(np.quantile(near, 0.75), 3 * quantum)
