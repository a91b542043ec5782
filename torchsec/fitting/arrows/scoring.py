"""From a candidate to a trial: its landmarks, its losses, and its points without their noise."""

import math
from dataclasses import replace

from torch import Tensor

from torchsec.fitting.arrows.cross_validation import Validated, assess
from torchsec.fitting.candidates import Candidate, describe
from torchsec.fitting.regression.features import Features
from torchsec.fitting.regression.samples import Samples
from torchsec.fitting.search import Trial
from torchsec.fitting.settings import LeastSquares, Settings
from torchsec.geometry.basis import build_basis
from torchsec.geometry.dimension import linear_rank
from torchsec.geometry.landmarks import Landmarks, nearest
from torchsec.geometry.spectrum import SPARSE_MODES, Spectrum, check_size, diffusion_maps
from torchsec.report import CandidateScore
from torchsec.support.errors import require_memory

# An NMSE that no larger model is sought to beat.
GOOD_ENOUGH = 2e-9
# A trend has no such cost, and goes on to rounding error.
EXACT = 1e-14
# pi may keep this much of a normal displacement. Wider kernels fit the arrows better, but then
# nothing pulls orbits back.
MAX_SURVIVAL = 0.8
# A basis that does not contract is a fallback, so its losses count this many times.
HANDICAP = 1000.0
# New points fall in wider gaps than those between neighbours, where modes swing this much more.
WIDE_GAPS = 3.0


def contracts(fitted: Validated) -> bool:
    return fitted.survival <= MAX_SURVIVAL


def is_noisy(fitted: Validated) -> bool:
    """Noise is a misfit of pi that the kernel can see, and that further modes do not lower."""
    embedding, n_modes = fitted.embedding, len(fitted.spectrum.decays)
    return embedding.misfit > 1e-3 * fitted.bandwidth and embedding.n_modes < 0.92 * n_modes - 8


def take(samples: Samples, landmarks: Landmarks, settings: Settings, size: int) -> Tensor:
    """`size` landmarks, if there is memory to regress on them."""
    dense = check_size(min(size, samples.n_rows), settings.basis.n_eigenpairs)
    modes = settings.basis.n_eigenpairs or (size if dense else SPARSE_MODES)
    require_memory(
        len(samples.points) * (modes + size / 2) + 12 * modes**2,
        f"Least squares on {size:,} landmarks",
        "Lower n_landmarks or n_eigenpairs",
    )
    return samples.group.agree(samples.clean(landmarks.take(size)))


def spectrum_for(
    samples: Samples, points: Tensor, settings: Settings, bandwidth: float
) -> Spectrum:
    spectrum = diffusion_maps(points, bandwidth, settings.basis.n_eigenpairs)
    return Spectrum(*map(samples.group.agree, vars(spectrum).values()))


def score(
    samples: Samples, points: Tensor, settings: Settings, candidate: Candidate
) -> Trial[Validated]:
    spectrum = spectrum_for(samples, points, settings, candidate.bandwidth)
    return score_on(samples, spectrum, settings, candidate)


def score_on(
    samples: Samples, spectrum: Spectrum, settings: Settings, candidate: Candidate
) -> Trial[Validated]:
    """The losses rank bases: they are the folds' errors, floored and handicapped."""
    assert isinstance(settings.regression, LeastSquares)
    candidate = replace(candidate, n_landmarks=len(spectrum.points))
    dimension, degree, coupling = candidate.dimension, candidate.degree, candidate.coupling
    features = Features.of(spectrum, dimension, degree, coupling, samples.drive)
    if not candidate.kernel:
        features = features.truncated(1)
    elif candidate.most_features:
        room = (candidate.most_features - features.n_trend) // features.blocks
        features = features.truncated(max(room, 8))
    fitted = assess(features, samples, settings.regression, dimension)
    samples.scores.append(table_row(fitted))
    losses = fitted.fold_errors + fitted.variance * samples.group.agree(_ringing(fitted))
    if fitted.error < (floor := GOOD_ENOUGH if candidate.kernel else EXACT):
        # Among bases that all fit the arrows, the one that best resolves the manifold wins.
        # Akaike's factor keeps the points' noise from passing for detail.
        thin = candidate.kernel and dimension < spectrum.points.shape[1]
        factor = 1 + 2 * fitted.size / float(fitted.moments.count)
        losses[:] = max(floor, thin * factor * samples.group.agree(fitted.point_error))
    if len(spectrum.decays) < (settings.basis.n_eigenpairs or 0):
        losses[:] = math.inf
    return Trial(candidate, fitted, losses if contracts(fitted) else HANDICAP * losses)


def _ringing(fitted: Validated) -> float:
    """The share by which the fit's variance is larger at new points than the folds show.

    Held-out samples that are landmarks do not show how the last modes swing between landmarks.
    """
    features, points = fitted.features, fitted.spectrum.points
    if features.n_modes == 1 or len(points) < 8:
        return 0.0
    own, modes = points[:: len(points) // 256 + 1], Features(fitted.spectrum, features.n_modes)
    between = (own + points[nearest(own, points, 6)[1][:, -1]]) / 2
    gains = fitted.prior.gains(features.decays)
    there, here = (float((modes(x).square() @ gains).mean()) for x in (between, own))
    share = min(len(points) / float(fitted.moments.count), 1.0)
    return WIDE_GAPS * share * max(there / here - 1, 0.0)


def table_row(fitted: Validated) -> CandidateScore:
    """For `report.candidates`. The words say what sets it apart from trials of the same model."""
    features, samples = fitted.features, fitted.samples
    notes = {
        f"{fitted.size} landmarks, bandwidth {fitted.bandwidth:.3g}": features.n_modes > 1,
        "scaled columns": bool((samples.scales != 1).any()),
        "denoised points": samples.denoiser is not None,
        "does not contract": not contracts(fitted),
    }
    words = [
        describe(features, fitted.dimension, samples.hold),
        *(x for x, holds in notes.items() if holds),
    ]
    return CandidateScore("; ".join(words), fitted.left_out[0].numel(), fitted.error, rounds=1)


def denoised(trial: Trial[Validated], settings: Settings) -> Trial[Validated]:
    """Move noisy points onto the manifold, unless their offsets tell something of the arrows.

    Left in, noise rewards narrow kernels and lets the modes vary across the manifold.
    """
    found, dimension = trial.fitted, trial.candidate.dimension
    spectrum, embedding, samples = found.spectrum, found.embedding, found.samples
    thin = dimension < linear_rank(spectrum.points[:256]) and contracts(found)
    fresh = samples.denoiser is None and settings.basis.n_landmarks != "all"
    if not samples.group.agree(is_noisy(found) and thin and fresh):
        return trial
    samples = samples.denoised(build_basis(spectrum, embedding, dimension))
    points = samples.group.agree(samples.clean(spectrum.points))
    moved = score(samples, points, settings, trial.candidate)
    # Moving the points changes which noise gets fitted, and so the error by part of the variance.
    # Survival rises a little too; near 1, the manifold is lost.
    if moved.fitted.error > found.error + 0.25 * found.variance or moved.fitted.survival > 0.9:
        return trial
    if contracts(moved.fitted):
        return moved
    kept = replace(moved.fitted, survival=MAX_SURVIVAL)
    samples.scores[-1] = table_row(kept)
    return Trial(moved.candidate, kept, moved.losses / HANDICAP)
