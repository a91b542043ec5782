"""Errors, warnings and the size limit."""

import math
import numbers
import os

DEFAULT_MEMORY_GB = 8.0


class NotFittedError(RuntimeError):
    """A module was used before it was fitted. Call its `fit`, or load a saved state into it."""


class TooLargeError(MemoryError, ValueError):
    """A request would pass the memory limit. Nothing was allocated for it.

    The message says which setting to lower. The limit is 8 GB, unless the environment variable
    `TORCHSEC_MEMORY_GB` gives another.
    """


class FitWarning(UserWarning):
    """The fit finished, but the data or the result need a look. The message gives the cause.

    To make a doubtful fit fail, use `warnings.simplefilter("error", torchsec.FitWarning)`.
    """


def require_memory(n_floats: float, what: str, advice: str) -> None:
    """Raise `TooLargeError` if `n_floats` float64 numbers would pass the limit.

    `what` is the subject of the message, and `advice` an imperative without a full stop.
    """
    setting = os.environ.get("TORCHSEC_MEMORY_GB", str(DEFAULT_MEMORY_GB))
    try:
        limit = float(setting)
    except ValueError:
        raise ValueError(f"TORCHSEC_MEMORY_GB must be a number, got {setting!r}.") from None
    needed = 8 * n_floats / 1e9
    if needed > limit:
        raise TooLargeError(
            f"{what} would need about {needed:,.1f} GB of memory, past the limit of {limit:g} GB. "
            f"{advice}, or raise the limit with the environment variable TORCHSEC_MEMORY_GB."
        )


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """The argument `name` as an int, or a `ValueError` unless it is one of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def check_positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """The argument `name` as a float, or a `ValueError` unless it is finite and positive."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    kind = "finite number of at least 0" if or_zero else "positive finite number"
    raise ValueError(f"{name} must be a {kind}, got {value!r}.")
