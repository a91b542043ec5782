"""From runs to a model: smooth, choose settings by rollouts, refine on orbits, and refit."""

from dataclasses import replace

import numpy as np
import torch

from torchsec.coordinates import Chain
from torchsec.fitting.arrows import fit_arrows
from torchsec.fitting.averaging import average, ties
from torchsec.fitting.concerns import concerns_about
from torchsec.fitting.draft import Draft
from torchsec.fitting.drafting import Drafter
from torchsec.fitting.regression.least_squares import assemble
from torchsec.fitting.result import Model
from torchsec.fitting.selection.judge import Judge, Scored, choose, refinements
from torchsec.fitting.settings import LeastSquares, Settings
from torchsec.fitting.shooting.linearise import linearise
from torchsec.fitting.tracks import Tracks
from torchsec.recordings.runs import Recording, Run, encode_runs
from torchsec.recordings.smoothing import smooth
from torchsec.support.group import ALONE
from torchsec.tensors.arrays import require_spread, to_double, working_device

# Rollouts last this many crossing times: about three turns of an oscillation.
HORIZON = 20.0
# Shooting goes from short windows to long ones.
STAGES = (5.0, HORIZON)
# A rollout error below this is the integrator's own.
EXACT = 3e-4
# A mean of drafts is safer in gaps, so its rollouts among the data may be this much worse.
MEAN_ALLOWANCE = 1.5
MIN_TOTAL_ROWS = 30


def fit_recording(
    recording: Recording, chain: Chain, settings: Settings, refine: bool
) -> tuple[Model, list[str]]:
    """The model, and warnings about the data. `chain` is fitted in place."""
    require_spread(np.concatenate([run.states for run in recording.runs]), MIN_TOTAL_ROWS)
    chain.fit([torch.from_numpy(run.states) for run in recording.runs])
    chain.columns = recording.columns
    runs = encode_runs(recording.runs, chain)
    n_used = sum(len(run.times) + chain.n_past for run in runs)
    n_short = sum(len(run.times) for run in recording.runs) - n_used
    model, concerns = _fit_runs(runs, settings, working_device(recording.device), refine)
    report = replace(
        model.report,
        n_samples=sum(len(run.times) for run in runs),
        n_runs=len(runs),
        n_dropped_rows=recording.n_dropped_rows + n_short,
        n_gaps=recording.n_gaps,
    )
    return replace(model, report=report), concerns


def _fit_runs(
    runs: list[Run], settings: Settings, device: torch.device, refine: bool
) -> tuple[Model, list[str]]:
    require_spread(np.concatenate([run.states for run in runs]), MIN_TOTAL_ROWS)
    smoothed = smooth(runs)
    tracks = Tracks(smoothed.tracks, device)
    points, velocities = tracks.arrows
    require_spread(points)
    settings.basis.check(*points.shape)
    if isinstance(settings.regression, LeastSquares):
        noise = float(smoothed.state_noise.sum()) / tracks.spread**2
        model = _fit_tracks(tracks, settings, settings.regression, noise, refine)
    else:
        model = fit_arrows(to_double(points, device), velocities, settings, None, ALONE)

    error = model.report.validation_nmse or model.report.training_nmse or 0.0
    return model, concerns_about(runs, tracks.arrows, smoothed.velocity_noise, error)


def _fit_tracks(
    tracks: Tracks, settings: Settings, regression: LeastSquares, noise: float, refine: bool
) -> Model:
    training, validation = tracks.split()
    crossing = tracks.crossing
    windows = validation.windows(HORIZON * crossing, crossing, most=48, overlap=12)
    covered = sum(float(np.ptp(track.times)) for track in validation.tracks) / windows.duration
    units = to_double(np.full(tracks.arrows[0].shape[1], tracks.spread), tracks.device)
    judge = Judge(windows, units, min(2 * covered, windows.states.shape[1]))
    drafter = Drafter(training.samples(), settings, regression)
    single = choose(drafter, judge)
    stages = [training.windows(n * crossing, crossing, most=192, overlap=2) for n in STAGES]

    def refined(members: list[Draft]) -> tuple[Scored, list[tuple[int, float]]]:
        best, schedule = judge(average(members)) if len(members) > 1 else single, []
        if refine and best.score**2 > EXACT:
            for stage, weight, improved in refinements(best, stages, judge, noise):
                best = improved
                schedule.append((stage, weight))
        return best, schedule

    members = ties(drafter, judge, single) if single.score**2 > EXACT else [single.draft]
    best, schedule = refined(members)
    if best.score**2 > MEAN_ALLOWANCE * single.score**2:
        best, schedule = refined(members := [single.draft])

    final = Drafter(tracks.samples(), settings, regression)
    draft = average([final.make(member.recipe) for member in members])
    anchor = draft.fit.arrows
    for stage, weight in schedule:
        stretches = tracks.windows(STAGES[stage] * crossing, crossing, most=256, overlap=2)
        draft = linearise(draft, stretches, units, noise).step(anchor, weight)
    model = assemble(draft.basis, draft.fit, settings.attraction, draft.attraction)
    report = replace(
        model.report,
        rollout_error=float(best.errors.mean()),
        rollout_horizon=windows.duration,
        refined=bool(schedule),
    )
    return replace(model, report=report)
