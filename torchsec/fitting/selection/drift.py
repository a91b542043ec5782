"""An output that integrates its input leaves the range of any recording.

Only a field that does not depend on how far it has got still holds there.
"""

from dataclasses import replace

import numpy as np
import torch

from torchsec.fitting.regression.features import Features
from torchsec.fitting.shooting.descent import Shot
from torchsec.flow.compiled import Integrator
from torchsec.flow.signal import Signal
from torchsec.flow.terms import monomials

# A mode that loses less than e to this power over a whole run is free to drift.
DRIFT = 3.0
# No gate stands near a drifting field, so it is tried with inputs this much stronger.
STRESS = 1.6


def across_drift(linear: Shot) -> np.ndarray | None:
    """(r, r - 1): the trend's variables that a drift leaves alone, if there is one."""
    series, terms = linear.data.series, linear.model.features.terms
    if terms is None or (rank := terms.axes.shape[1]) < 2:
        return None
    rates, modes = np.linalg.eig((linear.model.coefficients[1 : rank + 1] @ terms.axes).numpy().T)
    duration = series.typical_length * np.median(np.abs(np.diff(series.times)))
    if (slow := abs(rates) * duration < DRIFT).sum() != 1:
        return None
    return np.linalg.svd(modes[:, slow].real)[0][:, 1:].copy()


def blind_to_drift(features: Features, across: np.ndarray) -> Features:
    terms = features.terms
    assert terms is not None
    factors = torch.tensor(monomials(across.shape[1], features.degree)).T
    axes, n_driven = terms.axes @ torch.from_numpy(across), min(terms.n_driven, factors.shape[1])
    return replace(features, terms=terms._replace(axes=axes, factors=factors, n_driven=n_driven))


def withstands(shot: Shot) -> bool:
    """Whether stronger inputs make the motion no faster than twice in proportion."""
    data, rows = shot.data, shot.data.windows(len(shot.states)).rows
    assert data.inputs is not None
    flow, mean, speeds = Integrator(shot.model.flow(), 1e-4), data.inputs.mean(0), []
    for gain in (1.0, STRESS, -STRESS):
        signal = Signal(mean + gain * (data.inputs[rows] - mean), data.series.held)
        arguments = shot.states[rows[:, 0]], data.times[rows], signal
        orbits = flow.follow(*arguments, most_steps=data.most_steps(rows.shape[1])).states
        speeds.append(np.abs(np.diff(orbits, axis=1) / data.spread).max())
    return bool(np.max(speeds) <= 2 * STRESS * speeds[0])
