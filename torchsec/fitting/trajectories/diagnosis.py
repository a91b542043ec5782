"""Warnings about recordings that no autonomous field can fit well."""

import numpy as np
from scipy.spatial import KDTree

from torchsec.fitting.trajectories.measurements import Measurements
from torchsec.report import FitReport

# A step of this many standard deviations leaves about five samples to a period.
COARSE_STEP = 1.2
# The share of the arrows' energy that neither the state nor noise may leave unexplained.
UNEXPLAINED = 0.35
# States this close, in standard deviations, are taken to be one state.
SAME_STATE = 0.015
N_PROBES = 3000
# Time scales this far apart make a system stiff. Even steps would need a million rows to show it.
FAR_APART = 1e3


def warnings_about(data: Measurements, report: FitReport, complete: bool) -> list[str]:
    """The state is `complete` if it was searched for, or if the model leaves only noise."""
    series, known = data.series, np.isfinite(data.arrows[:, 0])
    if series.inputs is not None and (still := np.ptp(series.inputs, axis=0) == 0).any():
        return [unvarying_inputs(still)]
    steps = np.diff(series.filled, axis=0)[np.diff(series.run) == 0] / series.units
    step = np.sqrt(np.square(steps).sum(1).mean() / (series.filled / series.units).var(0).sum())
    if step > COARSE_STEP:
        return [
            f"The sampling is too coarse for the motion: one step moves the state by {step:.2g} "
            "standard deviations, so a faster motion could give the same rows. Sample at least "
            "five times a period."
        ]
    if (ratio := _time_scales(data)) > FAR_APART:
        return [
            f"The recording's time scales lie far apart: its rows move {ratio:.1g} times as fast "
            "as it does on average. One field seldom follows both, and the report's horizons hold "
            "for neither. Fit the quick and the slow part on their own."
        ]
    if complete:
        return []
    points, arrows, noise = data.guesses[known], data.arrows[known], data.smoothed.velocity_noise
    # The regression's own misfit: held-out arrows also miss where a run goes only once.
    scales = np.square(report.column_scales or np.ones(len(noise)))
    misfit = len(noise) * (report.noise or 0) ** 2 - (noise / scales).sum()
    unexplained = misfit / (np.mean(np.square(arrows) @ (1 / scales)) or 1.0)
    interval = float(np.median(np.abs(np.diff(data.times))))
    if unexplained > UNEXPLAINED or (
        series.inputs is None and _cross(points, arrows, noise, interval)
    ):
        return [
            "The trajectories seem to cross: the state does not determine its velocity. Pass "
            'coordinates="auto" to find hidden state, or add the missing columns or inputs.'
        ]
    return []


def unvarying_inputs(still: np.ndarray) -> str:
    return (
        f"Input {np.flatnonzero(still)[0]} never varies in training, so its effect cannot be "
        "learned. Leave it out, or record at other values."
    )


def _time_scales(data: Measurements) -> float:
    """The speed over the rows, which the fit weighs alike, over the speed in time."""
    speeds = np.nan_to_num(np.linalg.norm(data.arrows / data.units, axis=1))
    followed = np.diff(data.series.run[data.source], append=-1) == 0
    spans = np.diff(data.times, append=0.0) * followed
    return float(np.sqrt(np.mean(speeds**2)) / (np.average(speeds, weights=spans) or 1.0))


def _cross(points: np.ndarray, velocities: np.ndarray, noise: np.ndarray, interval: float) -> bool:
    """Whether nearly equal states head briskly in clearly different directions."""
    deviations = points.std(0)
    units = np.where(deviations > 1e-9 * deviations.max(), deviations, np.inf) * np.sqrt(
        len(deviations)
    )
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
