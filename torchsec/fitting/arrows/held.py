"""Choose between a diffusion manifold and a field that is projected on the invariants."""

from dataclasses import replace

from torchsec.fitting.arrows.bases import choose_basis
from torchsec.fitting.arrows.cross_validation import Validated
from torchsec.fitting.arrows.scoring import GOOD_ENOUGH, contracts, score_on
from torchsec.fitting.arrows.shape import DISPARITY, choose_model, landmarks_for
from torchsec.fitting.arrows.trend import best_polynomial, chance, flat_space
from torchsec.fitting.geometry import Geometry
from torchsec.fitting.regression.held import tangent_part
from torchsec.fitting.regression.samples import Samples
from torchsec.fitting.search import Trial, simplest
from torchsec.fitting.settings import Settings
from torchsec.geometry.dimension import estimate_dimension

# Landmarks resolve manifolds of up to this dimension. Their number grows exponentially with it.
MAX_DIFFUSION_DIMENSION = 3
# A thinner manifold than the constraints' gives way only to this share of its error.
THINNER = 0.1
SIZES = (96, 192, 384, 640)


def choose_within(samples: Samples, settings: Settings, geometry: Geometry) -> Trial[Validated]:
    """A model that keeps the geometry, unless the arrows themselves leave it.

    A curve or a surface stays with its diffusion manifold, whose calls are several times as quick.
    """
    if geometry.hold is None:
        return choose_model(samples, settings)
    if geometry.given:
        return _choose_held(samples, settings, geometry)
    held, agree, dimension = None, samples.group.agree, geometry.dimension
    # The points may lie on a thinner manifold than their constraints show.
    if dimension > MAX_DIFFUSION_DIMENSION and agree(
        estimate_dimension(landmarks_for(samples, settings)) > MAX_DIFFUSION_DIMENSION
    ):
        held = _choose_held(samples, settings, geometry)
        if agree(are_tangent(held.fitted)):
            return held
    plain = choose_model(samples, settings)
    keeps = agree(plain.candidate.dimension <= dimension and contracts(plain.fitted))
    if keeps and dimension < MAX_DIFFUSION_DIMENSION:
        return plain
    held = held or _choose_held(samples, settings, geometry)
    own, other = held.fitted.error, plain.fitted.error_in(held.fitted.samples.scales)
    allowed = 2.0 if not keeps else 1.0 if plain.candidate.dimension == dimension else THINNER
    return held if agree(own + GOOD_ENOUGH <= allowed * (other + GOOD_ENOUGH)) else plain


def are_tangent(fitted: Validated) -> bool:
    """Whether the arrows' part across the manifold is no more than the noise along it explains."""
    samples = fitted.samples
    assert samples.hold is not None
    d, r = samples.points.shape[1], samples.hold.found.n_constraints
    across = samples.velocities - tangent_part(samples, samples.points, samples.velocities)
    share = samples.total(across.square().sum()) / (
        samples.total(samples.velocities.square().sum()) or 1
    )
    return share / r <= 3 * (fitted.error - share) / (d - r) + 1e-3


def _choose_held(samples: Samples, settings: Settings, geometry: Geometry) -> Trial[Validated]:
    """A polynomial, or one with modes. Both are fields in all of space, and are then projected."""
    settings, scales = settings.in_flat_space(), samples.column_scales(DISPARITY)
    if scales is not None and settings.basis.bandwidth is None:
        samples = samples.rescaled(scales)
    samples = samples.held(geometry.hold)
    landmarks = landmarks_for(samples, settings)
    spectrum, start = flat_space(samples, landmarks, settings)
    trials: list[Trial[Validated]] = []
    if settings.degree != 0:
        polynomial = best_polynomial(samples, spectrum, start, settings)
        start = polynomial.candidate
        trials = [polynomial] * settings.allows_trend_alone(start.dimension)
    if samples.group.agree(not trials or trials[0].loss > GOOD_ENOUGH):
        start = replace(start, kernel=True, degree=start.degree * (settings.degree != 0))
        # Regression by component ranks bases alike, and is far cheaper.
        basis = choose_basis(replace(samples, hold=None), landmarks, settings, start, sizes=SIZES)
        trials.append(score_on(samples, basis.fitted.spectrum, settings, basis.candidate))
    return simplest(trials, chance(samples))
