"""One draw of the data, with the fits that several models share."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from lightning.pytorch import seed_everything

from torchsec.field import SECVectorField
from torchsec.fitting.settings import Settings
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.invariants.module import Invariants
from torchsec.lightning import preparation
from torchsec.lightning.data import DynamicsDataModule
from torchsec.lightning.recorded import Recorded
from torchsec.lightning.study.trainers import Trainers
from torchsec.support.group import ALONE


def clocks() -> np.ndarray:
    """Seconds on the wall, and of the CPU over all threads."""
    return np.array([time.perf_counter(), time.process_time()])


@contextmanager
def timed() -> Iterator[np.ndarray]:
    """Both clocks' seconds in the block, once it has ended."""
    seconds = -clocks()
    yield seconds
    seconds += clocks()


@dataclass
class Setting:
    name: str  # its folder
    data: DynamicsDataModule
    seed: int
    sec_settings: Settings
    trainers: Trainers

    @property
    def recorded(self) -> bool:
        return isinstance(self.data._source(ALONE), Recorded)

    @cached_property
    def prior(self) -> tuple[SECVectorField, np.ndarray]:
        """The SEC fit, and its seconds."""
        field, trainer = SECVectorField(), self.trainers.testing(None)
        field._settings = self.sec_settings
        seed_everything(self.seed, verbose=False)
        with timed() as seconds:
            preparation.fit_priors(field, trainer, self.data)
        return field, seconds

    @cached_property
    def encoded(self) -> DynamicsDataModule:
        """The data in the coordinates that every field works in, which SEC's fit may choose."""
        if self.data._encodes:
            self.prior  # noqa: B018
        self.data._share()
        return self.data

    @cached_property
    def in_own_columns(self) -> DynamicsDataModule:
        return self.data._in_own_columns()

    @cached_property
    def geometry(self) -> tuple[Invariants | DiffusionBasis | None, np.ndarray]:
        """Invariants, or else SEC's manifold if it is thinner than its space; and the seconds."""
        states = preparation.states_of(self.encoded.splits.train)
        with timed() as seconds:
            found = Invariants().fit(states)
        if found.n_constraints or found.n_conserved:
            return found.to(preparation.dtype_of(self.trainers.testing(None))), seconds
        prior, fitting = self.prior
        thin = prior.basis.manifold_dim < len(prior.basis.centre)
        return (prior.basis, seconds + fitting) if thin else (None, seconds)
