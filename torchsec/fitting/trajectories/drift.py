"""Whether a field that is not held to the rows' constraints leaves them."""

import numpy as np
import torch

from torchsec.fitting.geometry import Geometry
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.reduced import front_of
from torchsec.fitting.trajectories.validation import SLACK, STEPS_PER_ROW
from torchsec.geometry.invariants import functions

# This many orbits are followed for this many characteristic times.
N_ORBITS, DURATION = 8, 250
# They have left once they are this many standard deviations off, beyond three times the noise.
LEFT = 0.1


def leaves_constraints(
    geometry: Geometry,
    estimate: Estimate,
    starts: np.ndarray,
    predicted: np.ndarray,
) -> list[str]:
    """A warning, if so. A driven field has only its `predicted` rows to show it."""
    data, series = estimate.data, estimate.data.series
    if geometry.hold is None or not geometry.invariants.n_constraints:
        return []
    found = geometry.hold.found
    if series.inputs is None:
        times = np.arange(DURATION) * series.time_scale * series.interval
        flow, some = estimate.integrator(bounded=True, slack=SLACK), len(starts) // N_ORBITS + 1
        orbits = flow.follow(starts[::some], times, most_steps=STEPS_PER_ROW * DURATION)
        rows = torch.from_numpy(orbits.states)
        rows = data.chain.inverse(rows) if data.hidden else rows
    else:
        rows = front_of(series)(torch.from_numpy(predicted))
        rows = rows if data.hidden else data.chain(rows)
    rows = rows[:, :: rows.shape[1] // DURATION + 1]
    offsets = functions.normals(found, rows.flatten(0, 1)).offset.norm(dim=1)
    drift = float(offsets.view(len(rows), -1).nan_to_num(np.inf).amax(1).median())
    if drift <= LEFT + 3 * float(found.noise[: found.split].max()):
        return []
    return [
        f"The rows lie on a manifold of dimension {geometry.dimension}, which the field does not "
        f"keep: long orbits leave it by {drift:.2g} standard deviations. Fields that keep it "
        "forecast far worse. Keep forecasts short, or project them with Invariants().fit(rows)."
    ]
