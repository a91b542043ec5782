"""Whether a column is a clock or a counter, from its name and its values."""

import re

import numpy as np

# These names mean the time whatever the values are, but for `t`: see `names_time`.
TIME_NAME = re.compile(r"(t|ts|times?|timestamp|date|datetime|seconds|secs?)([\W_].*)?", re.I)
# A name with one of these words means a clock only if the values run like one.
CLOCK_WORD = re.compile(
    r"\w*time|\w*stamp|date|epoch|elapsed|clock|millis|micros|utc|secs?|seconds?"
    r"|\w*zeit|temps|tiempo|tempo|tijd"
)
COUNTER_WORD = re.compile(r"#|seq|sequence|record|index|idx|sample|scan|frame|row|counter|no|nr")
SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
}
TIME_UNITS = np.array([*set(SECONDS.values()), 86400.0])
# Stamps are often rounded, to a hundredth of a step or better.
SAME_CLOCK = 0.01
# A clock or a counter may wrap, or start again with each run, in the rest of its steps.
FORWARD = 0.75
# A row is on a tick of an even clock if it is within this part of a step.
ON_TICK = 0.1
STEP_DIGITS = 9  # more would only show the rounding of floats


def words_of(name: str) -> list[str]:
    """`header.timeStamp [ms]` gives header, time and stamp: a unit in brackets is no word."""
    bare = re.sub(r"[(\[].*", "", name)
    return re.findall(r"[^\W\d_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower())


def names_time(name: str, values: np.ndarray) -> bool:
    """Whether the name alone makes this the time. `T` and `Ts` may as well be temperatures, so
    they must rise in even steps."""
    if not TIME_NAME.fullmatch(name):
        return False
    if words_of(name)[0] not in ("t", "ts"):
        return True
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    return advances(values) and (name[0] == "t" or is_even(steps))


def suggests_clock(name: str) -> bool:
    return any(CLOCK_WORD.fullmatch(word) for word in words_of(name))


def advances(values: np.ndarray) -> bool:
    """Whether the values rise, and seldom fall."""
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps > 0).any() and (steps < 0).mean() < 0.1)


def keeps_time(name: str, values: np.ndarray, times: np.ndarray) -> bool:
    """Whether a column of numbers is a counter or a second clock, and so no measurement.

    Under any name it is if it counts, or is `times` in some unit of time. Any other ramp may be a
    state. One that is named like a clock or a counter may also jitter, skip, or stay at zero.
    """
    known = np.isfinite(values) & np.isfinite(times)
    values, times = values[known], times[known]
    if len(values) < 2:
        return False
    steps = np.diff(values)
    whole = not (steps % 1).any()
    if whole and (is_even(steps) or (steps == 1).mean() > FORWARD):
        return True
    counter = any(COUNTER_WORD.fullmatch(word) for word in words_of(name)[-1:])
    clock = suggests_clock(name) or names_time(name, values)
    if (counter or clock) and not values.any():
        return True
    if counter and whole and (steps > 0).mean() > FORWARD:
        return True
    return runs_with(values, times) if clock else _is_time_in_some_unit(values, times)


def _is_time_in_some_unit(values: np.ndarray, times: np.ndarray) -> bool:
    steps, lapses = np.diff(values), np.diff(times)
    steps, lapses = steps[lapses > 0], lapses[lapses > 0]  # the others lead to another run
    if not len(steps) or (steps <= 0).any():
        return False
    ratios = np.divide.outer(TIME_UNITS, TIME_UNITS).ravel()
    ratio = ratios[np.abs(np.log(ratios * lapses.sum() / steps.sum())).argmin()]
    rounding = np.abs(steps / ratio - lapses) <= SAME_CLOCK * lapses
    return bool(
        rounding.all() or np.ptp((steps / ratio - lapses).cumsum()) < ON_TICK * lapses.mean()
    )


def runs_with(values: np.ndarray, times: np.ndarray) -> bool:
    """Whether two clocks differ only in origin, unit, jitter and resolution."""
    known = np.isfinite(values) & np.isfinite(times)
    steps, lapses = np.diff(values[known]), np.diff(times[known])
    forward = (steps >= 0) & (lapses >= 0)
    steps, lapses = steps[forward], lapses[forward]
    if not (steps.any() and lapses.any()) or forward.mean() <= FORWARD:
        return False
    # On a scale from 0 to 1, each may be off by its own resolution.
    steps, lapses = steps / steps.sum(), lapses / lapses.sum()
    slack = sum(np.median(x[x > 0]) for x in (steps, lapses)) + SAME_CLOCK
    return bool(np.abs((steps - lapses).cumsum()).max() <= slack)


def is_even(steps: np.ndarray) -> bool:
    usual = np.median(steps) if len(steps) else 0.0
    return bool(usual > 0 and (np.abs(steps - usual) <= SAME_CLOCK * usual).all())


def between_ticks(times: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """(T,) which of the `empty` rows, such as a logger's events, interrupt an even clock.

    The clock is that of the other rows. An empty row that fills one of its ticks is a missing
    measurement, and so is every row if the empty ones make a finer clock.
    """
    none = np.zeros(len(times), bool)
    ticks = times[~empty & np.isfinite(times)]
    if not empty.any() or len(ticks) < 3 or not (np.diff(ticks) > 0).all():
        return none
    step = np.median(np.diff(ticks))
    counts = np.diff(ticks) / step
    even = (np.abs(counts - counts.round()) <= ON_TICK).mean() > FORWARD
    if not even or np.median(np.abs(np.diff(times[np.isfinite(times)]))) < FORWARD * step:
        return none
    after = np.searchsorted(ticks, times).clip(1, len(ticks) - 1)
    nearest = after - (times - ticks[after - 1] < ticks[after] - times)
    place = np.r_[0, counts.round().cumsum()][nearest] + (times - ticks[nearest]) / step
    off = np.abs(place - place.round())
    # Each tick goes to its measurement, or else to the closest row.
    order = np.lexsort((off, empty))
    first = none.copy()
    first[order[np.unique(place.round()[order], return_index=True)[1]]] = True
    return empty & np.isfinite(times) & (~first | (off > ON_TICK))


def rounded(times: np.ndarray, step: float) -> np.ndarray:
    """0.3, not 0.30000000000000004."""
    digits = STEP_DIGITS - np.log10(step), 15 - np.log10(max(np.nanmax(np.abs(times)), step))
    return times.round(int(min(digits[0], max(digits[1], 0))))
