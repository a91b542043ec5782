"""Choose the space that the basis lives in: dimension, column scales, and curved or flat."""

import math
from dataclasses import replace

from torchsec.fitting.regression.features import COUPLINGS
from torchsec.fitting.regression.least_squares import split_moments
from torchsec.fitting.regression.samples import Samples
from torchsec.fitting.selection.cross_validation import Validated
from torchsec.fitting.selection.scoring import EXACT, GOOD_ENOUGH, MAX_SURVIVAL
from torchsec.fitting.selection.search import LADDER, choose_basis
from torchsec.fitting.selection.selector import Candidate, Trial
from torchsec.fitting.selection.trend import best_polynomial, linear_trial, selector_for, with_trend
from torchsec.fitting.settings import Settings
from torchsec.geometry.dimension import estimate_dimension, linear_rank
from torchsec.geometry.landmarks import Landmarks
from torchsec.tensors.arrays import to_double

# Columns whose spreads differ by more than this are also tried on a common scale. Below it, the
# ladder's finer bases resolve the small ones anyway.
DISPARITY = 8.0
# With fewer samples, a manifold that is not yet resolved looks like an attractor.
AMPLE = 500
# An NMSE that bases reach on smooth manifolds, and not on attractors.
RESOLVED = 1e-8


def landmarks_for(samples: Samples, settings: Settings) -> Landmarks:
    """Landmarks come from the selection, unless the user wants more than half of it."""
    wanted = settings.basis.n_landmarks
    if wanted == "all" and samples.group.size > 1:
        raise ValueError('n_landmarks="all" would copy all the data to every rank. Give a number.')
    if samples.everything and (wanted == "all" or 2 * (wanted or 0) > len(samples.points)):
        points = to_double(samples.everything[0], samples.points.device) / samples.scales
        return Landmarks(points, samples.group)
    return Landmarks(samples.points, samples.group)


def choose_model(samples: Samples, settings: Settings) -> Trial[Validated]:
    """The best geometry, trend and way in for the inputs. The scales are its samples'."""
    landmarks, agree = landmarks_for(samples, settings), samples.group.agree
    polynomial = best_polynomial(linear_trial(samples, landmarks, settings), settings)
    # No basis will beat an exact polynomial; a small one shows whether there is a manifold.
    sizes = [size for size in LADDER if size <= 384 or agree(polynomial.loss > GOOD_ENOUGH)]
    coupling = polynomial.candidate.coupling
    best = _choose_geometry(samples, landmarks, settings, Candidate(coupling=coupling), sizes)
    if samples.drive:
        selector = selector_for(best, settings)
        others = (replace(best.candidate, coupling=x) for x in COUPLINGS)
        other = selector.best(best if x == best.candidate else selector.score(x) for x in others)
        if other.loss < best.loss / 2:  # the basis was chosen in the noise of a wrong coupling
            start = Candidate(coupling=other.candidate.coupling)
            other = _choose_geometry(samples, landmarks, settings, start, sizes)
        best = other
    best = with_trend(best, polynomial, settings)
    return polynomial if agree(_trend_is_enough(polynomial, best, settings)) else best


def _trend_is_enough(
    polynomial: Trial[Validated], best: Trial[Validated], settings: Settings
) -> bool:
    rank, error = polynomial.candidate.dimension, best.fitted.error
    if not settings.allows_trend_alone(rank) or math.isinf(polynomial.loss):
        return False
    # On the scales of the other's columns.
    units = best.fitted.samples.scales**-2
    energy = float(split_moments(polynomial.fitted.moments)[0].energy @ units) or 1.0
    own = float(polynomial.fitted.column_errors @ units) / energy
    if best.candidate.dimension >= rank:
        return own <= max(error + best.fitted.variance / 10, EXACT)
    # A thin attractor passes for a surface, until a field in all of space fits it far better.
    # A true surface that ample samples resolve gives no such gain, and keeps its attraction.
    return own < error / 10 and error > RESOLVED and float(best.fitted.moments.count) >= AMPLE


def _choose_geometry(
    samples: Samples, landmarks: Landmarks, settings: Settings, start: Candidate, sizes: list[int]
) -> Trial[Validated]:
    plain = _choose_dimension(samples, landmarks, settings, start, sizes)
    scales = samples.column_scales(DISPARITY)
    if scales is None or settings.basis.bandwidth is not None:
        return plain
    # Both errors are taken on the common scale, where a small column counts too.
    energy = float(split_moments(plain.fitted.moments)[0].energy @ scales**-2)
    error = float(plain.fitted.column_errors @ scales**-2) / (energy or 1.0)
    # No second search if every column is all but exact, or all are fitted alike and well.
    if samples.group.agree(error <= 1e-6 or error < 10 * plain.fitted.error < 0.2):
        return plain
    samples = samples.rescaled(scales)
    scaled = _choose_dimension(samples, landmarks_for(samples, settings), settings, start, sizes)
    # The user's units may mean something, so they give way only to half the error.
    return scaled if samples.group.agree(scaled.fitted.error < error / 2) else plain


def _choose_dimension(
    samples: Samples, landmarks: Landmarks, settings: Settings, start: Candidate, sizes: list[int]
) -> Trial[Validated]:
    """A manifold, unless it flattens structure that the arrows depend on, as on an attractor."""
    agree = samples.group.agree
    dimension = settings.basis.manifold_dim or agree(estimate_dimension(landmarks))
    thin = choose_basis(samples, landmarks, settings, replace(start, dimension=dimension), sizes=sizes)
    rank = agree(linear_rank(thin.fitted.spectrum.points))
    if settings.basis.manifold_dim or rank <= dimension or not agree(_looks_thick(thin.fitted)):
        return thin
    full = choose_basis(samples, landmarks, settings, replace(start, dimension=rank), sizes=sizes)
    # Giving up the attraction has to gain more than fitting less noise could, and a few percent.
    gain = thin.fitted.error - full.fitted.error
    return full if gain > max(2 * full.fitted.variance, 0.03 * full.fitted.error) else thin


def _looks_thick(fitted: Validated) -> bool:
    """Whether the samples stand off pi's fixed points by more than a thin manifold's would."""
    height = fitted.embedding.misfit / max(1 - fitted.survival, 1 - MAX_SURVIVAL)
    ample = float(fitted.moments.count) >= max(4 * fitted.size, AMPLE)
    return height > 0.02 * fitted.bandwidth and ample and fitted.samples.denoiser is None
