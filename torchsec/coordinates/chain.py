"""A field's coordinates: its changes in order, and the recording's columns."""

import copy
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

from torch import Tensor, nn

from torchsec.coordinates.diffusion import DiffusionMap
from torchsec.coordinates.observer import Observer
from torchsec.coordinates.projection import Projection
from torchsec.coordinates.steps import PCA, Coordinates, Delay, Standardize
from torchsec.storage.state import decode_json, encode_json
from torchsec.tensors.precision import precisely

_KINDS = {x.__name__: x for x in (Standardize, PCA, Delay, Observer, Projection, DiffusionMap)}


class Chain(Coordinates):
    """Several changes in order. With none, it is the identity.

    `field.coordinates` is one. Use it to encode rows for `odeint` or the analyses, and to decode
    what they return. A list given as `coordinates` becomes one.

    Args:
        *steps: Coordinates or chains, which are copied.

    Attributes:
        steps: The changes, from the rows' side.
        n_columns: The recording's, once it is fitted.
        columns: Their names, if they had any.

    Raises:
        TypeError: If a step is not one of this package's, since a file could not name it.
    """

    def __init__(self, *steps: Coordinates) -> None:
        super().__init__()
        self.steps: Any = nn.ModuleList()
        self.n_columns: int | None = None
        self.columns: list[str] | None = None
        for step in steps:
            if not isinstance(step, Chain) and type(step) not in _KINDS.values():
                raise TypeError(
                    'coordinates must be "auto", or Delay(...), PCA(...), DiffusionMap(...), '
                    f"Standardize() or a list of them, got {step!r}."
                )
            self.steps.extend(copy.deepcopy(step.steps if isinstance(step, Chain) else [step]))

    @classmethod
    def of(cls, steps: Coordinates | Sequence[Coordinates] | None) -> "Chain":
        """A chain of copies, from no step, one or a list."""
        listed: Any = steps if isinstance(steps, list | tuple) else [steps]
        return cls() if steps is None else cls(*listed)

    @classmethod
    def observing(cls, observer: Observer) -> "Chain":
        """Of an observer that is fitted."""
        chain = cls(observer)
        chain.n_columns = len(observer.components)
        return chain

    def part(self, start: int, stop: int | None = None) -> "Chain":
        """Some of the steps, shared and not copied."""
        chain = Chain()
        chain.steps.extend(list(self.steps)[start:stop])
        return chain

    def then(self, other: "Chain") -> "Chain":
        """Both chains' steps, shared and not copied."""
        chain = self.part(0)
        chain.steps.extend(other.steps)
        chain.n_columns = self.n_columns if len(self.steps) else other.n_columns
        return chain

    @property
    def n_reducing(self) -> int:
        """The leading steps that take many columns to few, one row at a time."""
        single = takewhile(lambda step: not isinstance(step, Delay | Observer), self.steps)
        ends = (k for k, x in enumerate(single, 1) if isinstance(x, Projection | DiffusionMap))
        return max(ends, default=0)

    def split(self) -> tuple["Chain", "Chain"]:
        """Those steps, and the others."""
        return self.part(0, self.n_reducing), self.part(self.n_reducing)

    @property
    def projection(self) -> Projection:
        """That of the last reducing step."""
        step = self.steps[self.n_reducing - 1]
        return step.projection if isinstance(step, DiffusionMap) else step

    @property
    def n_past(self) -> int:
        """How many earlier rows one state needs."""
        return sum(step.n_past for step in self.steps)

    @property
    def observer(self) -> Observer | None:
        """The last step of `coordinates="auto"`, if that found hidden state."""
        return next((step for step in self.steps if isinstance(step, Observer)), None)

    @property
    def dead_rows(self) -> int:
        """How late the inputs act."""
        return self.observer.dead_rows if self.observer else 0

    def fit(self, runs: Sequence[Tensor]) -> "Chain":
        """Fit each step to what the earlier ones make of runs, each (T, d). Returns the chain.

        Raises:
            ValueError: If every run is too short for a step.
        """
        n_columns = runs[0].shape[1]
        for step in self.steps:
            step.fit(runs)
            runs = [step(run) for run in runs if len(run) > step.n_past]
            if not runs:
                raise ValueError(f"Every run is too short for {step}. Lower lag or n_copies.")
        self.n_columns = n_columns
        return self

    def forward(self, rows: Tensor, inputs: Tensor | None = None) -> Tensor:
        """Encode a run.

        Args:
            rows: (..., T, d), in the recording's columns and at its step.
            inputs: (..., T, k), needed only for the hidden state of a driven system.

        Returns:
            The states at the last rows, (..., T - n_past, n).

        Raises:
            ValueError: If there are no more than `n_past` rows, or needed inputs are missing.
        """

        def encode(rows: Tensor) -> Tensor:
            for step in self.steps:
                rows = step(rows, inputs) if isinstance(step, Observer) else step(rows)
            return rows

        return precisely(encode, rows, inputs) if self.steps else rows

    def inverse(self, states: Tensor, inputs: Tensor | None = None) -> Tensor:
        """Decode states.

        Args:
            states: (..., n).
            inputs: (..., k) as they act after any dead time. They matter only if they feed through.

        Returns:
            Rows (..., d), in the recording's columns.
        """

        def decode(states: Tensor) -> Tensor:
            for step in reversed(self.steps):
                observed = isinstance(step, Observer)
                states = step.inverse(states, inputs) if observed else step.inverse(states)
            return states

        return precisely(decode, states, inputs) if self.steps else states

    def get_extra_state(self) -> Tensor:
        steps = [[type(step).__name__, step._arguments()] for step in self.steps]
        return encode_json({"steps": steps, "n_columns": self.n_columns, "columns": self.columns})

    def set_extra_state(self, state: Tensor) -> None:
        saved = decode_json(state)
        self.steps = nn.ModuleList(_KINDS[kind](**options) for kind, options in saved["steps"])
        self.n_columns, self.columns = saved["n_columns"], saved["columns"]
