"""The winner's last steps: on more rows than chose it, and on windows longer than the folds."""

from dataclasses import replace

import numpy as np

from torchsec.fitting.shooting.descent import BUDGET, Shot, shoot
from torchsec.fitting.shooting.measurements import Measurements
from torchsec.recordings.series import Series
from torchsec.support.group import Group

# Of a longer recording, each rank takes this many rows from all over it.
FINAL_ROWS = 24_000


def last_steps(shot: Shot, window: int, own: Series, group: Group) -> list[Shot]:
    """Each stage's field, in order. `own` are this rank's rows; the ranks add up their equations.

    The prior stays, and so does each fold's difference from the fit.
    """
    if not shot.refined:
        return []
    latest, stages, longest = shot, [], int(np.diff(shot.data.pieces).max())
    if group.size > 1:
        with group.raising_together():
            data = replace(Measurements.of(own, shot.data.chain), group=group)
        latest = replace(shot, data=data, states=data.guesses)
    data = latest.data.whole().selection(FINAL_ROWS)
    n_rows = group.max(len(data.active))
    budget = BUDGET * max(n_rows / len(shot.data.active), 1)
    if group.size > 1 or n_rows > len(shot.data.active):
        stages.append(latest := shoot(replace(latest, data=data), window, budget, validated=False))
    # Errors that build up slowly show only across the folds' blocks.
    runs = data.whole(by_run=True)
    if window >= longest and group.max(len(data.source) - len(data.active)) == 0:
        for length in (4 * window, 16 * window):
            if length < 4 * group.max(int(np.diff(runs.pieces).max())):
                longer = shoot(replace(latest, data=runs), length, budget, validated=False)
                if data.inputs is None and group.agree(longer.misfit > 3 * shot.misfit):
                    break
                stages.append(latest := longer)
    moves = (stage.model.coefficients - shot.model.coefficients for stage in stages)
    return [
        replace(shot, model=stage.model, left_out=shot.left_out + move)
        for stage, move in zip(stages, moves, strict=True)
    ]
