"""Padding: equal rows at a run's end that the motion did not come to by itself."""

import numpy as np

from torchsec.recordings.column import overshoot

# The motion beside the equal rows is judged by this many rows.
CONTEXT = 10
# A jump is this many times the bends beside it.
ABRUPT = 4
# Steps below this part of the range are those of a system that has settled.
SETTLED = 1e-5
# Two equal rows can be a coincidence, as on either side of a peak.
MIN_REPEATS = 3


def find_padding(
    tables: list[np.ndarray],
    clocks: list[np.ndarray],
    inputs: list[np.ndarray] | None,
    n_equal: float,
) -> list[np.ndarray]:
    """For each run, (T,) whether a row is padding. Up to `n_equal` equal rows are normal."""
    masks = [np.zeros(len(table), bool) for table in tables]
    stacked = len(tables) > 1 and len({len(table) for table in tables}) == 1
    fillers, doubtful = set(), []
    rests = {_key(row) for table in tables for row in _rests(table)}
    for k, table in enumerate(tables):
        known = np.flatnonzero(~np.isnan(table).all(1))
        for side in (1, -1):
            rows = known[::side]
            count = _count_equal(table, rows)
            if count <= n_equal or (count == 1 and np.ptp(table[rows[-1]]) != 0):
                continue
            equal, filler = rows[-count:], (side, _key(table[rows[-1]]))
            if inputs is not None and _is_rest(inputs[k][rows], count, stacked, side):
                continue
            motion = table[rows[:-count]]
            motion = motion[~np.isnan(motion).any(1)]
            if not (side * np.diff(clocks[k][equal]) > 0).all():
                # The clock is padded too. If it repeats with the row, the first of them is true.
                jumped = not side * (clocks[k][equal[0]] - clocks[k][rows[-count - 1 :][0]]) > 0
                masks[k][equal if jumped else equal[1:]] = True
            elif count == len(rows) or filler[1] in rests:
                continue
            elif count > 1 and _jumps(motion, table[equal[0]]):
                masks[k][equal] = True
                fillers.add(filler)
            elif side > 0 and count >= MIN_REPEATS and _stops_dead(motion, table[equal[0]]):
                masks[k][equal if _is_constant(table[equal[0]]) else equal[1:]] = True
                fillers.add(filler)
            else:
                doubtful.append((k, equal, filler))
    # What pads one run pads the others.
    for k, equal, filler in doubtful:
        masks[k][equal] |= filler in fillers
    return masks


def _is_rest(inputs: np.ndarray, count: int, stacked: bool, side: int) -> bool:
    """Whether the inputs explain the last `count` rows being equal."""
    if np.ptp(inputs[-count:], axis=0).any():
        return True
    # Rest comes ahead of a blow, or some rows after a step. Padding begins in all columns at once.
    answers = np.ptp(inputs, axis=0).any() and not np.ptp(inputs[-count - 1 :], axis=0).any()
    return bool(not stacked and (side < 0 or answers))


def _key(row: np.ndarray) -> tuple[float, ...]:
    return tuple(row.tolist())


def _rests(table: np.ndarray) -> np.ndarray:
    """The rows at which the motion stands still and later moves on, as on a sensor's floor."""
    same = (table[1:] == table[:-1]).all(1)
    left = same[:-1] & ~same[1:] & ~np.isnan(table[2:]).any(1)
    left[: np.argmin(np.r_[same, False])] = False
    return table[1:-1][left]


def _is_constant(row: np.ndarray) -> bool:
    """Whether a row is one filler throughout, rather than a copy of the last true row."""
    return bool(np.ptp(row) == 0 if len(row) > 1 else row[0] == 0)


def _count_equal(table: np.ndarray, rows: np.ndarray) -> int:
    """How many of the last `rows` are the same."""
    if len(rows) < 2:
        return 0
    if (table[rows[-1]] != table[rows[-2]]).any():
        return int(not np.isnan(table[rows[-1]]).any())
    return int(np.argmax(np.r_[(table[rows] != table[rows[-1]]).any(1)[::-1], True]))


def _jumps(motion: np.ndarray, row: np.ndarray) -> bool:
    if len(motion) < 3:
        return False
    steps = np.diff(motion[-CONTEXT:], axis=0)
    # A rounded reading stands still for long, and then moves by its resolution.
    sizes = np.abs(np.diff(motion, axis=0))
    quantum = np.where(sizes > 0, sizes, np.inf).min(0)
    bend = np.maximum(np.abs(np.diff(steps, axis=0)).mean(0), quantum)
    if (overshoot(row, motion[-1], steps[-1]) / ABRUPT > bend).any():
        return True
    # A column that never moves otherwise may be a switch, but not in step with all the others.
    return bool(len(row) > 1 and np.ptp(row) == 0 and (row != motion[-1])[np.isinf(quantum)].any())


def _stops_dead(motion: np.ndarray, row: np.ndarray) -> bool:
    """Whether the motion, or its noise, runs at full pace up to `row` and no further."""
    if len(motion) < 4:
        return False
    span = np.ptp(np.vstack([motion, row]), axis=0)
    span[span == 0] = 1
    steps = np.diff(np.vstack([motion[-CONTEXT:], row]), axis=0) / span
    sizes = np.linalg.norm(steps, axis=1)
    # A rounded reading has stood still before.
    if sizes.min() < SETTLED:
        return False
    if not row.any() and len(row) > 1 and (motion.min(0) < 0).all():
        return True
    # A sensor at the end of its range was heading there.
    if len(row) == 1 and not motion.min() < row[0] < motion.max():
        last, before = motion[-1, 0], motion[-2, 0]
        return bool(row[0] == 0 and abs(last) > ABRUPT * max((before - last) * np.sign(last), 0))
    # A true stop comes gradually, or between two samples, which cuts the last step short.
    usual = np.linalg.norm(np.diff(motion, axis=0) / span, axis=1).mean()
    gradual = (np.diff(sizes[-5:]) < 0).all() and sizes[-1] < usual / ABRUPT
    bends = np.linalg.norm(np.diff(steps, axis=0), axis=1)
    return not gradual and not (sizes[-1] < sizes[-2] and bends[-1] > ABRUPT * bends[:-1].max())
