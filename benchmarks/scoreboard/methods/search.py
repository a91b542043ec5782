"""The peers' one way to choose settings."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

Settings = dict[str, Any]


def descend(
    error: Callable[..., float],
    axes: Mapping[str, Sequence[Any]],
    starts: Iterable[Settings],
    trials: int,
) -> Settings:
    """Try the starts, then always an untried neighbour of the best setting that has one.

    Going on from the runners-up follows a diagonal valley, such as that of width and ridge.
    A start that leaves out an axis takes its middle.
    """

    def named(point: tuple[int, ...]) -> Settings:
        return {name: axes[name][k] for name, k in zip(axes, point, strict=True)}

    def located(start: Settings) -> tuple[int, ...]:
        return tuple(v.index(start[n]) if n in start else len(v) // 2 for n, v in axes.items())

    errors = {point: error(**named(point)) for point in dict.fromkeys(map(located, starts))}
    while len(errors) < trials:
        neighbours = (
            (*point[:axis], k, *point[axis + 1 :])
            for point in sorted(errors, key=errors.__getitem__)
            for axis, values in enumerate(axes.values())
            for k in (point[axis] - 1, point[axis] + 1)
            if 0 <= k < len(values)
        )
        if (trial := next((point for point in neighbours if point not in errors), None)) is None:
            break
        errors[trial] = error(**named(trial))
    return named(min(errors, key=errors.__getitem__))
