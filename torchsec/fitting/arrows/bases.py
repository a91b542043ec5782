"""Choose landmarks and bandwidth: the smallest basis that is as good as the larger ones."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchsec.fitting.arrows.cross_validation import Validated
from torchsec.fitting.arrows.scoring import (
    GOOD_ENOUGH,
    MAX_SURVIVAL,
    contracts,
    denoised,
    score,
    take,
)
from torchsec.fitting.candidates import Candidate
from torchsec.fitting.regression.samples import Samples
from torchsec.fitting.search import Selector, Trial
from torchsec.fitting.settings import LeastSquares, Settings
from torchsec.geometry.landmarks import Landmarks, default_bandwidth, spacing
from torchsec.support.progress import progress

# Landmark counts, each with the further bandwidths that its cubic cost leaves time for.
LADDER = {48: 6, 96: 5, 192: 3, 384: 2, 640: 2, 1024: 1, 2048: 0}
# Bandwidths closer than this factor differ little in error or in contraction.
STEP = 1.2
# In landmark spacings. A narrower kernel leaves holes between the landmarks.
NARROWEST = 1.2
# In landmark spacings: what the wind, a field with detail at every scale, does best with.
ROUGH = 1.45


def choose_basis(
    samples: Samples,
    landmarks: Landmarks,
    settings: Settings,
    start: Candidate,
    *,
    sizes: Iterable[int] = tuple(LADDER),
    margin: float = 0.0,
) -> Trial[Validated]:
    """`start` with the best landmark count and bandwidth; its own two are not read.

    Errors within the share `margin` tie, and a tie goes to the simpler basis.
    """
    count = samples.total(len(samples.points))
    tried: list[Trial[Validated]] = []
    best = None
    for size in progress(_sizes(samples, settings, list(sizes)), "choosing a basis"):
        points = take(samples, landmarks, settings, size)
        if tried and len(points) <= tried[-1].fitted.size:
            break
        guess = settings.basis.bandwidth or samples.group.agree(_guess(points, start, tried))
        trial = score(samples, points, settings, replace(start, bandwidth=guess))
        trial = _tune(trial, settings, margin)
        tried.append(trial)
        # Cross-validation is itself uncertain by a few samples' worth.
        selector = Selector(partial(score, samples, points, settings), max(margin, 5 / count))
        # Errors at denoised points cannot be compared with earlier ones.
        if best is None or trial.fitted.samples is not samples or selector.beats(trial, best):
            best, samples = trial, trial.fitted.samples
        # A finer basis may yet resolve a field that none has, or contract where none did.
        elif size >= (1024 if best.loss > 0.7 else 384):
            break
        if best.loss <= GOOD_ENOUGH:
            break
    assert best is not None
    # More samples than were seen here will resolve more, unless their errors are dependent,
    # which is when a margin is given.
    n_rows = samples.n_rows
    if n_rows > 2 * count and not margin and contracts(tried[-1].fitted):
        last_mode = float(best.fitted.prior.gains(best.fitted.features.decays)[-1]) * n_rows
        if not samples.group.agree(_saturated(best.fitted) and last_mode < 0.1):
            best = tried[-1]
    best.fitted.spectrum.require(settings.basis.n_eigenpairs)
    return best


def _sizes(samples: Samples, settings: Settings, sizes: list[int]) -> list[int]:
    if (fixed := settings.basis.n_landmarks) is not None:
        return [samples.n_rows if fixed == "all" else fixed]
    assert isinstance(settings.regression, LeastSquares)
    least = max(settings.basis.n_eigenpairs or 0, settings.regression.n_functions or 0)
    return [size for size in sizes if size >= least] or [least]


def _saturated(fitted: Validated) -> bool:
    """Whether the kernel is too wide to tell all the landmarks apart."""
    return len(fitted.spectrum.decays) < 0.9 * fitted.size


def _held(fitted: Validated) -> bool:
    """Whether only contraction keeps the kernel from a step wider."""
    return fitted.survival * STEP**2 > MAX_SURVIVAL and not _saturated(fitted)


def _guess(points: Tensor, start: Candidate, tried: list[Trial[Validated]]) -> float:
    """The first bandwidth to try, from the one that did best on fewer landmarks."""
    if not tried:
        return default_bandwidth(points, start.dimension)
    last = tried[-1].fitted
    gap, last_gap = spacing(points), spacing(last.spectrum.points)
    if not contracts(last):  # even at its narrowest
        return NARROWEST * max(last_gap / STEP, gap)
    # A large error that still falls marks a rough field. Large bases get too few trials to
    # climb down to its kernel.
    if len(points) >= 640 and len(tried) > 1 and 0.03 < last.error < 0.9 * tried[-2].fitted.error:
        return ROUGH * gap
    return last.bandwidth * (1 if _held(last) else gap / last_gap)


def _tune(trial: Trial[Validated], settings: Settings, margin: float) -> Trial[Validated]:
    """The best bandwidth on the trial's landmarks."""
    if settings.basis.bandwidth is not None:
        return denoised(trial, settings)
    samples, points = trial.fitted.samples, trial.fitted.spectrum.points
    least = NARROWEST * samples.group.agree(spacing(points))
    latest, left = trial, max((n for size, n in LADDER.items() if size >= len(points)), default=0)

    def attempt(candidate: Candidate) -> Trial[Validated]:
        nonlocal latest, left
        left -= 1
        latest = score(trial.fitted.samples, trial.fitted.spectrum.points, settings, candidate)
        return latest

    def scaled(candidate: Candidate, factor: float) -> Candidate:
        bandwidth = max(candidate.bandwidth * factor, least)
        # A change of a few percent is not worth a trial.
        moved = abs(bandwidth / candidate.bandwidth - 1) > 0.05
        return replace(candidate, bandwidth=bandwidth) if moved else candidate

    def wider(candidate: Candidate) -> Candidate:
        # Survival grows about as the square of the bandwidth; aim just short of the limit.
        room = math.sqrt(0.97 * MAX_SURVIVAL / max(latest.fitted.survival, 1e-3))
        return scaled(candidate, min(max(room, 1), STEP))

    selector = Selector(attempt, margin)
    while math.isinf(latest.loss) or (not contracts(latest.fitted) and left >= 0):
        # Near 1, survival no longer says how far there is to go.
        step = STEP if latest.fitted.survival < 0.97 else STEP**2
        if (narrower := scaled(latest.candidate, 1 / step)).bandwidth >= latest.fitted.bandwidth:
            break
        trial = selector.best([trial, attempt(narrower)])
    latest = trial = denoised(trial, settings)
    moves = [wider]
    if not _held(trial.fitted):
        moves.append(partial(scaled, factor=1 / STEP))
    return selector.climb(trial, moves, left if trial.loss > GOOD_ENOUGH else 0)
