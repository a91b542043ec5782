"""Warnings about recordings that no autonomous field can fit well."""

import numpy as np
from scipy.spatial import KDTree

from torchsec.recordings.runs import Run

# A step this long, in spreads, leaves about seven samples to a turn.
COARSE_STEP = 0.9
# The share of the arrows' energy that neither the state nor noise may leave unexplained.
UNEXPLAINED = 0.35
# States this close, in spreads, are taken to be one state.
SAME_STATE = 0.015
N_PROBES = 3000


def concerns_about(
    runs: list[Run], arrows: tuple[np.ndarray, np.ndarray], noise: np.ndarray, error: float
) -> list[str]:
    """`noise` is each velocity column's variance, and `error` the fit's held-out NMSE."""
    steps = np.concatenate([np.diff(run.states, axis=0) for run in runs])
    spread = np.concatenate([run.states for run in runs]).var(0).sum()
    if (step := np.sqrt(np.square(steps).sum(1).mean() / spread)) > COARSE_STEP:
        return [
            f"The sampling is too coarse for the motion: one step moves the state by {step:.2g} "
            "times its spread, so the velocities are unreliable. Sample at least ten times a turn."
        ]
    unexplained = error - noise.sum() / (np.square(arrows[1]).sum(1).mean() or 1.0)
    interval = float(np.median(np.concatenate([np.diff(run.times) for run in runs])))
    if unexplained > UNEXPLAINED or _cross(*arrows, noise, interval):
        return [
            "The trajectories seem to cross: the state does not determine its velocity (held-out "
            f"NMSE {error:.2g}). Add columns, or past values with coordinates=Delay(...); or "
            "record for longer, if the runs never return near their own past."
        ]
    return []


def _cross(points: np.ndarray, velocities: np.ndarray, noise: np.ndarray, interval: float) -> bool:
    """Whether nearly equal states head briskly in clearly different directions."""
    spreads = points.std(0)
    units = np.where(spreads > 1e-9 * spreads.max(), spreads, np.inf) * np.sqrt(len(spreads))
    random = np.random.default_rng(0)
    rows = np.resize(random.permutation(len(points)), N_PROBES)
    velocities = velocities[rows] / units
    # A crossing may lie between two samples.
    points = points[rows] / units + velocities * interval * random.uniform(-0.5, 0.5, (N_PROBES, 1))
    speeds = np.linalg.norm(velocities, axis=1)
    brisk = speeds > max(0.5 * np.sqrt(np.mean(speeds**2)), 6 * np.sqrt((noise / units**2).sum()))
    directions = velocities[brisk] / speeds[brisk, None]
    first, second = KDTree(points[brisk]).query_pairs(SAME_STATE, output_type="ndarray").T
    apart = np.einsum("nd,nd->n", directions[first], directions[second]) < 0.7
    return min(len(set(first[apart])), len(set(second[apart]))) >= 3
