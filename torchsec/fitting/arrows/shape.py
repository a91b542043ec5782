"""Choose the space that the basis lives in: dimension, column scales, and curved or flat."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torchsec.fitting.arrows.bases import SIZES, choose_basis
from torchsec.fitting.arrows.cross_validation import Validated
from torchsec.fitting.arrows.scoring import (
    EXACT,
    GOOD_ENOUGH,
    MAX_SURVIVAL,
    contracts,
    is_noisy,
    score_on,
)
from torchsec.fitting.arrows.trend import best_polynomial, chance, couplings, flat_space, with_trend
from torchsec.fitting.candidates import Candidate
from torchsec.fitting.regression.samples import Samples
from torchsec.fitting.search import Trial, simplest
from torchsec.fitting.settings import Settings
from torchsec.geometry.dimension import estimate_dimension, linear_rank
from torchsec.geometry.landmarks import Landmarks, nearest
from torchsec.tensors.arrays import to_double

# Columns whose standard deviations differ by more than this are also tried on a common scale.
# Below it, the finer bases resolve the small ones anyway.
DISPARITY = 8.0
# With fewer samples, a manifold that is not yet resolved looks like an attractor.
AMPLE = 500
# The NMSE of the arrows, and of the points, that bases reach on manifolds and not on attractors.
RESOLVED, RESOLVED_POINTS = 1e-8, 1e-10
# Errors within this share of each other differ by chance.
TIE = 0.03
# Four times as many as the first look at the dimension takes.
NEARBY_LANDMARKS = 2048


def landmarks_for(samples: Samples, settings: Settings) -> Landmarks:
    """Landmarks come from the selection, unless the user wants more than half of it."""
    wanted = settings.basis.n_landmarks
    if wanted == "all" and samples.group.size > 1:
        raise ValueError('n_landmarks="all" would copy all the data to every rank. Give a number.')
    if samples.everything and (wanted == "all" or 2 * (wanted or 0) > len(samples.points)):
        points = to_double(samples.everything.points, samples.points.device) / samples.scales
        return Landmarks(points, samples.group)
    return Landmarks(samples.points, samples.group)


def choose_model(samples: Samples, settings: Settings) -> Trial[Validated]:
    """The best geometry, trend and way in for the inputs. The scales are its samples'."""
    plain, scales = _choose_in_units(samples, settings), samples.column_scales(DISPARITY)
    if scales is None or settings.basis.bandwidth is not None:
        return plain
    # On the common scale a small column counts too.
    fitted, agree = plain.fitted, samples.group.agree
    error, smallest = fitted.error_in(scales), samples.standard_deviations()[scales.argmin()]
    alike = error < 10 * fitted.error_in(samples.scales) < 0.2
    # No second search if every column is all but exact, or all are fitted alike and well. But a
    # basis that takes a small column for noise fits all alike too.
    alone, sees_all = not plain.candidate.kernel, bool(fitted.thickness < smallest / 10)
    if not alone and agree(error <= 1e-6 or (alike and sees_all)):
        return plain
    scaled = _choose_in_units(samples.rescaled(scales), settings)
    ties = (
        scaled.fitted.error_in(x) <= (1 + TIE) * fitted.error_in(x) + GOOD_ENOUGH
        for x in (scales, samples.scales)
    )
    # The user's units may mean something to a kernel, so they give way only to half the error.
    # They mean nothing to a trend alone, whose blend weight has to see every column.
    better = scaled.fitted.error_in(scales) < error / 2
    return scaled if agree(better or (alone and all(ties))) else plain


def _choose_in_units(samples: Samples, settings: Settings) -> Trial[Validated]:
    landmarks, agree = landmarks_for(samples, settings), samples.group.agree
    if settings.degree == 0:
        return _choose_coupling(samples, landmarks, settings, Candidate(), SIZES)
    polynomial = best_polynomial(samples, *flat_space(samples, landmarks, settings), settings)
    # No basis will beat an exact polynomial; a small one shows whether there is a manifold.
    sizes = [size for size in SIZES if size <= 384 or agree(polynomial.loss > GOOD_ENOUGH)]
    # Even a fixed trend joins only after the basis is chosen. Its expansion in the modes is exact
    # at the landmarks, so with few samples it would hide how poor a narrow kernel is between them.
    start = Candidate(coupling=polynomial.candidate.coupling)
    best = _choose_coupling(samples, landmarks, settings, start, sizes)
    best = with_trend(best, polynomial, settings)
    return polynomial if agree(_trend_is_enough(polynomial, best, settings)) else best


def _choose_coupling(
    samples: Samples,
    landmarks: Landmarks,
    settings: Settings,
    start: Candidate,
    sizes: Sequence[int],
) -> Trial[Validated]:
    """Every coupling is scored on the basis that suits `start`'s."""
    first = _choose_dimension(samples, landmarks, settings, start, sizes)
    samples_used, spectrum = first.fitted.samples, first.fitted.spectrum
    table = (replace(first.candidate, coupling=x) for x in couplings(samples))
    trials = (
        first if x == first.candidate else score_on(samples_used, spectrum, settings, x)
        for x in table
    )
    best = simplest(trials, chance(samples))
    if best.loss < first.loss / 2:  # the basis was chosen in the noise of a wrong coupling
        start = replace(start, coupling=best.candidate.coupling)
        return _choose_dimension(samples, landmarks, settings, start, sizes)
    return best


def _trend_is_enough(
    polynomial: Trial[Validated], best: Trial[Validated], settings: Settings
) -> bool:
    rank, own, fitted = polynomial.candidate.dimension, polynomial.fitted.error, best.fitted
    if not settings.allows_trend_alone(rank) or math.isinf(polynomial.loss):
        return False
    if best.candidate.dimension >= rank:
        return own <= max(fitted.error + fitted.variance / 10, EXACT)
    # A thin attractor passes for a surface, until a field in all of space fits it far better.
    # A true surface is resolved by its basis, and keeps its attraction.
    resolved = fitted.error < RESOLVED or fitted.point_error < RESOLVED_POINTS
    # A basis that the user has limited may fail to resolve anything, so that is no sign.
    fixed = settings.basis
    resolved |= bool(fixed.n_landmarks or fixed.n_eigenpairs or fixed.bandwidth)
    # Nor is noise around a surface an attractor, unless the flow is what keeps it thin.
    blurred = fitted.samples.denoiser is not None or is_noisy(fitted)
    return own < fitted.error / 10 and not resolved and (not blurred or _dissipates(polynomial))


def _dissipates(polynomial: Trial[Validated]) -> bool:
    """Whether the flow changes volumes by more than a tenth in one characteristic time."""
    fitted, terms = polynomial.fitted, polynomial.fitted.features.terms
    assert terms is not None
    points, velocities, inputs, _ = fitted.samples.fold(0)
    drive = None if inputs is None else terms.drive(inputs[:256])
    slopes = terms.slopes(points[:256] - fitted.spectrum.centre, drive).mean(0)
    divergence = (slopes * fitted.left_out.mean(0)[: terms.n_features].T).sum()
    time = (points.var(0).sum() / velocities.square().sum(1).mean()).sqrt()
    return bool(divergence.abs() * time > 0.1)


def _dimension_nearby(samples: Samples, landmarks: Landmarks, dimension: int) -> int:
    """The dimension of a quarter of the data. From afar, a surface with many folds looks solid."""
    if dimension < 3 or samples.total(len(samples.points)) < 1.5 * NEARBY_LANDMARKS:
        return dimension
    points = landmarks.take(NEARBY_LANDMARKS)
    patch = points[nearest(points[:1], points, len(points) // 4)[1][0]]
    # A curve at this scale is a stretch of an orbit.
    return found if (found := estimate_dimension(Landmarks(patch))) > 1 else dimension


def _choose_dimension(
    samples: Samples,
    landmarks: Landmarks,
    settings: Settings,
    start: Candidate,
    sizes: Sequence[int],
) -> Trial[Validated]:
    """A manifold, unless it flattens structure that the arrows depend on, as on an attractor."""
    agree, fixed = samples.group.agree, settings.basis.manifold_dim

    def choose(dimension: int) -> Trial[Validated]:
        candidate = replace(start, dimension=dimension)
        return choose_basis(samples, landmarks, settings, candidate, sizes=sizes)

    thin = choose(dimension := fixed or agree(estimate_dimension(landmarks)))
    if not fixed and (finer := agree(_dimension_nearby(samples, landmarks, dimension))) < dimension:
        other = choose(finer)
        as_good = other.fitted.error <= (1 + TIE) * thin.fitted.error + GOOD_ENOUGH
        if agree(
            contracts(other.fitted) and (as_good or other.fitted.point_error < RESOLVED_POINTS)
        ):
            return other
    rank = agree(linear_rank(landmarks.take(256)))
    if fixed or rank <= dimension or not agree(_looks_thick(thin.fitted)):
        return thin
    full = choose(rank)
    # Giving up the attraction has to gain more than fitting less noise could, and a few percent.
    gain = thin.fitted.error - full.fitted.error
    return full if gain > max(2 * full.fitted.variance, TIE * full.fitted.error) else thin


def _looks_thick(fitted: Validated) -> bool:
    """Whether the samples stand off pi's fixed points by more than a thin manifold's would."""
    height = fitted.embedding.misfit / max(1 - fitted.survival, 1 - MAX_SURVIVAL)
    ample = float(fitted.moments.count) >= max(4 * fitted.size, AMPLE)
    return height > 0.02 * fitted.bandwidth and ample and fitted.samples.denoiser is None
