"""Choose landmarks and bandwidth: the smallest basis that is as good as the larger ones."""

import math
from collections.abc import Iterable
from dataclasses import replace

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
from torchsec.fitting.search import Trial, beats, simplest
from torchsec.fitting.settings import LeastSquares, Settings
from torchsec.geometry.landmarks import Landmarks, default_bandwidth, spacing
from torchsec.support.progress import progress

# The grid of landmark counts.
SIZES = (48, 96, 192, 384, 640, 1024, 2048)
# Bandwidths closer than this factor differ little in error or in contraction.
STEP = 1.2
# In landmark spacings. A narrower kernel leaves holes between the landmarks.
NARROWEST = 1.2


def choose_basis(
    samples: Samples,
    landmarks: Landmarks,
    settings: Settings,
    start: Candidate,
    *,
    sizes: Iterable[int] = SIZES,
    margin: float = 0.0,
) -> Trial[Validated]:
    """`start` with the best landmark count and bandwidth; its own two are not read.

    Errors within the share `margin` tie, and a tie goes to the simpler basis.
    """
    count = samples.total(len(samples.points))
    # Cross-validation is itself uncertain by a few samples' worth.
    tie = max(margin, 5 / count)
    tried: list[Trial[Validated]] = []
    best = None
    for size in progress(_sizes(samples, settings, list(sizes)), "choosing a basis"):
        points = take(samples, landmarks, settings, size)
        if tried and len(points) <= tried[-1].fitted.size:
            break
        guess = settings.basis.bandwidth or samples.group.agree(_guess(points, start, tried))
        trial = score(samples, points, settings, replace(start, bandwidth=guess))
        tried.append(trial := _line_search(trial, settings, margin))
        # Errors at denoised points cannot be compared with earlier ones.
        if best is None or trial.fitted.samples is not samples or beats(trial, best, tie, 0):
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


def _widening(fitted: Validated) -> float:
    """The factor, from 1 to a step, by which the kernel may widen and still contract."""
    # Survival grows about as the square of the bandwidth; aim just short of the limit.
    return min(max(math.sqrt(0.97 * MAX_SURVIVAL / max(fitted.survival, 1e-3)), 1), STEP)


def _at_limit(fitted: Validated) -> bool:
    """Whether only contraction keeps the kernel from a step wider."""
    return _widening(fitted) < STEP and not _saturated(fitted)


def _guess(points: Tensor, start: Candidate, tried: list[Trial[Validated]]) -> float:
    """The first bandwidth to try, extrapolated from the best ones on fewer landmarks."""
    if not tried:
        return default_bandwidth(points, start.dimension)
    last, gap = tried[-1].fitted, spacing(points)
    if not contracts(last):
        return NARROWEST * gap
    if _at_limit(last):  # which the manifold's curvature sets, whatever the landmarks
        return last.bandwidth
    # Counted in spacings, the best width grows on a smooth field and shrinks on a rough one.
    # Each is known only to within a step, so half of the last change is carried on.
    widths = [x.fitted.bandwidth / spacing(x.fitted.spectrum.points) for x in tried[-2:]]
    growth = math.sqrt(min(max(widths[-1] / widths[0], 1 / STEP), STEP))
    return max(growth * widths[-1], NARROWEST) * gap


def _line_search(first: Trial[Validated], settings: Settings, margin: float) -> Trial[Validated]:
    """The best bandwidth on the trial's landmarks, among those that contract if any does."""
    if settings.basis.bandwidth is not None:
        return denoised(first, settings)
    trials, points = [first], first.fitted.spectrum.points
    least = NARROWEST * first.fitted.samples.group.agree(spacing(points))
    # Large bases cost most and have the best guesses: one more trial for each halving in size.
    budget = max(round(math.log2(SIZES[-1] / len(points))), 0)

    def tried_from(trial: Trial[Validated], factor: float) -> bool:
        """Try this multiple of its bandwidth, unless the step is tiny or passes another trial."""
        fitted = trial.fitted
        bandwidth = max(factor * fitted.bandwidth, least)
        step = math.log(bandwidth / fitted.bandwidth)
        others = (math.log(x.fitted.bandwidth / fitted.bandwidth) for x in trials)
        if abs(step) < math.log(1.05) or any(0 < x / step < 1.01 for x in others):
            return False
        candidate = replace(trial.candidate, bandwidth=bandwidth)
        trials.append(score(fitted.samples, fitted.spectrum.points, settings, candidate))
        return True

    # Narrow, by growing steps, until the kernel contracts and has the eigenpairs asked for.
    while math.isinf(trials[-1].loss) or not (
        contracts(trials[-1].fitted) or len(trials) > budget + 1
    ):
        if not tried_from(trials[-1], STEP ** -len(trials)):
            break
    budget -= len(trials) - 1
    best = denoised(simplest(trials, margin, 0), settings)
    if best.fitted.samples is not first.fitted.samples:
        trials = [best]
    for _ in range(budget if best.loss > GOOD_ENOUGH else 0):
        widened = tried_from(best, _widening(best.fitted))
        if not widened and (_at_limit(best.fitted) or not tried_from(best, 1 / STEP)):
            break
        best = simplest([best, trials[-1]], margin, 0)
    return best
