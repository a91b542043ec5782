"""Artefacts: cells that are no measurements. They become missing cells, with a warning."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from torchsec.coordinates.projection import Projection
from torchsec.recordings.aftermaths import aftermaths, felt_elsewhere
from torchsec.recordings.angles import find_period, is_impact, wraps
from torchsec.recordings.codes import find_codes
from torchsec.recordings.column import Column
from torchsec.recordings.layouts import name_columns
from torchsec.recordings.repeats import find_repeats, update_interval
from torchsec.recordings.spikes import find_spikes
from torchsec.recordings.suspects import (
    dropped_frames,
    joint_motion,
    leading_components,
    suspect_columns,
)


@dataclass
class Sheet:
    """All the runs end to end. Its methods set cells to NaN in place."""

    states: np.ndarray  # (N, d)
    times: np.ndarray  # (N,)
    run: np.ndarray  # (N,)
    since: np.ndarray  # (N,) rows since an input jumped
    names: list[str] | None
    periods: dict[int, float] = field(default_factory=dict)  # of the columns that wrap
    counts: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def columns(self) -> range:
        return range(self.states.shape[1])

    @cached_property
    def motion(self) -> Projection | None:
        return joint_motion(self.states)

    @cached_property
    def suspects(self) -> list[int]:
        """The columns that are searched for codes, spikes and wraps."""
        return suspect_columns(self.states, self.motion) if self.motion else list(self.columns)

    def condensed(self) -> "Sheet":
        """That whose gaps count. A film can spare some pixels of every frame."""
        if self.motion is None or self.periods:
            return self
        return replace(self, states=leading_components(self.states, self.motion))

    def column(self, j: int) -> Column:
        values = self.states[:, j].copy()
        whole = Column(values, np.arange(len(values)), self.times, self.run, self.since)
        return whole[~np.isnan(values)]

    def update_intervals(self) -> dict[int, float]:
        """For each slow sensor's column, the rows between its updates."""
        repeating = np.flatnonzero((self.states[1:] == self.states[:-1]).any(0)).tolist()
        return {j: rows for j in repeating if (rows := update_interval(self.column(j)))}

    def mask_repeats(self, intervals: dict[int, float]) -> np.ndarray:
        """Returns the cells, (N, d), that were repeats."""
        repeats = np.zeros_like(self.states, bool)
        for j, interval in intervals.items():
            repeats[find_repeats(self.column(j), interval), j] = True
        self.states[repeats] = np.nan
        if intervals:
            listed = " or ".join(map(str, sorted({round(rows) for rows in intervals.values()})))
            self.warnings.append(
                f"The values in {name_columns(list(intervals), self.names)} change only about "
                f"every {listed} rows, as a slow sensor's do. The repeats between count as missing "
                "cells. If they are true steps, pass them as inputs, or turn cleaning off."
            )
        return repeats

    def mask_codes(self) -> None:
        coded, codes = np.zeros_like(self.states, bool), set()
        for j in self.suspects:
            for code in find_codes(self.column(j)):
                coded[:, j] |= self.states[:, j] == code
                codes.add(code)
        for row in dropped_frames(self.states):
            coded[row] = ~np.isnan(self.states[row])
            codes.add(np.nanmax(self.states[row]))
        if not codes:
            return
        # A dropout of the whole row may be plain in one column alone.
        for code in codes:
            coded[coded.any(1) & (self.states == code).all(1)] = True
        self.states[coded] = np.nan
        del self.motion, self.suspects  # the codes have distorted them
        self.counts["n_missing_codes"] = count = int(coded.sum())
        listed = " or ".join(f"{code:g}" for code in sorted(codes))
        self.warnings.append(
            f"The value {listed} in {name_columns(np.flatnonzero(coded.any(0)), self.names)} looks "
            f"like a missing-value code: the motion jumps to it and back. {_cells(count)} set "
            "aside. Write NaN for what was not measured."
        )

    def mask_spikes(self) -> None:
        """Also finds the angles, since a wrap can pass for a spike and a spike can hide one."""
        logged, spikes = self.states.copy(order="F"), {}
        for j in self.suspects:
            column = self.column(j)
            if period := self._period(j, column):
                column = replace(column, values=np.unwrap(column.values, period=period))
            if len(rows := find_spikes(column)):
                self.states[rows, j], spikes[j] = np.nan, rows
            if period := self._period(j, self.column(j)) if len(rows) else period:
                self.periods[j] = period
                self.warnings.append(
                    f"An angle in {name_columns([j], self.names)} seems to wrap, with a period of "
                    f"{period:.3g}. The runs are split at the wraps, and a forecast cannot cross "
                    "one. Pass the angle's sine and cosine in its place."
                )
        shaken = aftermaths(self.states, self.run) if spikes else np.empty(0)
        counts = np.zeros(len(self.columns), int)
        for j, rows in spikes.items():
            true = rows[felt_elsewhere(rows, j, shaken)]
            self.states[true, j], counts[j] = logged[true, j], len(rows) - len(true)
        if count := int(counts.sum()):
            self.counts["n_spikes"] = count
            self.warnings.append(
                f"There are spikes in {name_columns(np.flatnonzero(counts), self.names)}: values "
                f"far off a curve that is smooth without them. {_cells(count)} set aside. If they "
                "are true events, sample fast enough to show their rise and fall."
            )

    def _period(self, j: int, column: Column) -> float | None:
        period = find_period(column)
        if period is None:
            return None
        cells = wraps(column, period)
        if column.responses(cells + 1).sum() > len(cells) / 2:
            return None
        rows = column.rows[cells]
        bounces = any(is_impact(self.column(i), rows) for i in self.columns if i != j)
        return None if bounces else period


def _cells(count: int) -> str:
    return "1 cell is" if count == 1 else f"{count:,} cells are"
