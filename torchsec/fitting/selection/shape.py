"""Choose the space that the basis lives in: the manifold's dimension and the columns' scales."""

from dataclasses import replace

from torchsec.fitting.regression.samples import Samples
from torchsec.fitting.selection.cross_validation import Validated, split_moments
from torchsec.fitting.selection.scoring import MAX_SURVIVAL
from torchsec.fitting.selection.search import choose_basis
from torchsec.fitting.selection.selector import Candidate, Trial
from torchsec.fitting.settings import Settings
from torchsec.geometry.dimension import estimate_dimension, linear_rank
from torchsec.geometry.landmarks import Landmarks
from torchsec.tensors.arrays import to_double

# Columns whose spreads differ by more than this are also tried on a common scale. Below it, the
# ladder's finer bases resolve the small ones anyway.
DISPARITY = 8.0


def landmarks_for(samples: Samples, settings: Settings) -> Landmarks:
    """Landmarks come from the selection, unless the user wants more than half of it."""
    wanted = settings.basis.n_landmarks
    if wanted == "all" and samples.group.size > 1:
        raise ValueError('n_landmarks="all" would copy all the data to every rank. Give a number.')
    if samples.everything and (wanted == "all" or 2 * (wanted or 0) > len(samples.points)):
        points = to_double(samples.everything[0], samples.points.device) / samples.scales
        return Landmarks(points, samples.group)
    return Landmarks(samples.points, samples.group)


def choose_geometry(samples: Samples, settings: Settings, start: Candidate) -> Trial[Validated]:
    """`start` with the best dimension and basis. The scales are those of the trial's samples."""
    plain = _choose_dimension(samples, settings, start)
    scales = samples.column_scales(DISPARITY)
    if scales is None or settings.basis.bandwidth is not None:
        return plain
    # Both errors are taken on the common scale, where a small column counts too.
    energy = float(split_moments(plain.fitted.moments)[0].energy @ scales**-2)
    error = float(plain.fitted.column_errors @ scales**-2) / (energy or 1.0)
    # No second search if every column is all but exact, or all are fitted alike and well.
    if samples.group.agree(error <= 1e-6 or error < 10 * plain.fitted.error < 0.2):
        return plain
    scaled = _choose_dimension(samples.rescaled(scales), settings, start)
    # The user's units may mean something, so they give way only to half the error.
    return scaled if samples.group.agree(scaled.fitted.error < error / 2) else plain


def _choose_dimension(samples: Samples, settings: Settings, start: Candidate) -> Trial[Validated]:
    """A manifold, unless it flattens structure that the arrows depend on, as on an attractor."""
    agree, landmarks = samples.group.agree, landmarks_for(samples, settings)
    dimension = settings.basis.manifold_dim or agree(estimate_dimension(landmarks))
    thin = choose_basis(samples, landmarks, settings, replace(start, dimension=dimension))
    rank = agree(linear_rank(thin.fitted.spectrum.points))
    if settings.basis.manifold_dim or rank <= dimension or not agree(_looks_thick(thin.fitted)):
        return thin
    full = choose_basis(samples, landmarks, settings, replace(start, dimension=rank))
    # Giving up the attraction has to gain more than fitting less noise could, and a few percent.
    gain = thin.fitted.error - full.fitted.error
    return full if gain > max(2 * full.fitted.variance, 0.03 * full.fitted.error) else thin


def _looks_thick(fitted: Validated) -> bool:
    """Whether the samples stand off pi's fixed points by more than a thin manifold's would."""
    height = fitted.embedding.misfit / max(1 - fitted.survival, 1 - MAX_SURVIVAL)
    # With few samples, a thin manifold that is not yet resolved looks the same.
    ample = float(fitted.moments.count) >= max(4 * fitted.size, 500)
    return height > 0.02 * fitted.bandwidth and ample and fitted.samples.denoiser is None
