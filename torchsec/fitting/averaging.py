"""The mean of drafts that the arrows cannot tell apart.

Such drafts agree among the data and differ in the gaps between runs, where no validation reaches.
Each drifts in phase its own way there, so their mean drifts less than any.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsec.fitting.draft import Draft
from torchsec.fitting.drafting import Drafter
from torchsec.fitting.regression.solve import solve_by_component
from torchsec.fitting.selection.judge import Judge, Scored
from torchsec.geometry.landmarks import nearest
from torchsec.geometry.moments import Moments

STEP = 1.4
MAX_STEPS = 4
# Cross-validated errors within this factor tie.
TIE = 1.1
ROLLOUT_TIE = 4.0
# Below this rollout error, a mean of fields has the mean of their errors.
LINEAR = 0.05
N_NEIGHBOURS = 24


def ties(drafter: Drafter, judge: Judge, best: Scored) -> list[Draft]:
    """The best draft, then the wider ones that do nearly as well."""
    members, fixed = [best.draft], drafter.settings.basis
    curved = best.draft.basis.tangents.shape[2]  # chords would leave the manifold
    if curved or fixed.bandwidth or fixed.n_eigenpairs or best.score**2 > LINEAR:
        return members
    for count in range(1, MAX_STEPS + 1):
        recipe = best.draft.recipe
        trial = drafter.make(replace(recipe, bandwidth=recipe.bandwidth * STEP**count))
        if trial.fit.error > TIE * best.draft.fit.error:
            break
        if judge(trial).score ** 2 < ROLLOUT_TIE * best.score**2:
            members.append(trial)
    return members


def average(members: list[Draft]) -> Draft:
    """The first draft, refitted to the mean of all at points among and between the data."""
    if len(members) == 1:
        return members[0]
    fit = members[0].fit
    probes = _chords(fit.spectrum.points)
    values = torch.stack([x.fit.spectrum.features(probes) @ x.fit.arrows for x in members])
    moments = Moments.of(fit.spectrum.features(probes), values.mean(0) - values[0])
    # These targets have no noise, so the prior counts for far less than it did.
    change = solve_by_component(moments, 1e4 * fit.prior.gains(fit.spectrum.decays)).arrows
    return replace(members[0], fit=replace(fit, arrows=fit.arrows + change))


def _chords(points: Tensor) -> Tensor:
    """A point on the way from each landmark to each of its neighbours."""
    neighbours = points[nearest(points, points, min(N_NEIGHBOURS, len(points)))[1]]
    shares = np.random.default_rng(0).uniform(0, 0.5, (*neighbours.shape[:2], 1))
    return torch.lerp(points[:, None], neighbours, points.new_tensor(shares)).flatten(0, 1)
