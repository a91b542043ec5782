"""Families of fields in one choice of state. Each lists its candidates with first guesses."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import torch

from torchsec.coordinates.observer import FEW_COLUMNS
from torchsec.fitting.arrows.bases import choose_basis
from torchsec.fitting.arrows.cross_validation import Validated, assess
from torchsec.fitting.arrows.scoring import contracts, score, take
from torchsec.fitting.arrows.trend import degrees
from torchsec.fitting.candidates import Candidate
from torchsec.fitting.regression.features import COUPLINGS, Features
from torchsec.fitting.regression.prior import Prior
from torchsec.fitting.search import Trial
from torchsec.fitting.settings import LeastSquares
from torchsec.fitting.trajectories.estimate import Estimate
from torchsec.fitting.trajectories.guesses import from_arrows, from_steps
from torchsec.fitting.trajectories.rounds import MAX_UNKNOWNS
from torchsec.fitting.trajectories.spaces import Space
from torchsec.flow.terms import monomials
from torchsec.geometry.landmarks import spacing

# Inputs take a system past its recorded range, where higher degrees run away.
MAX_DRIVEN_DEGREE = 3
# Landmarks in flat space, each with its kernel's width in standard deviations. That is for a
# driven system's hidden state, whose arrows are too poor to choose a width or a prior by.
KERNELS, DRIVEN_PRIOR = {48: 0.8, 144: 0.45, 384: 0.3}, Prior(1.0, 1.0, 3.0, 0.0)
# More landmarks than the estimator can take, for rows with less noise than the second. Their
# width is the third, in spacings.
FINE_KERNELS, CLEAN, FINE_WIDTH = (448, 1024), 1e-3, 3.0
THIN_SIZES, CURVE_SIZES, ALONE_SIZES = (48, 96, 192, 384), (48, 96), (48, 192)
# Smoothing makes the errors of a state and of its velocity depend on each other. A fine basis can
# learn that, and so score a little better on held-out arrows while it is in truth worse.
ARROW_MARGIN = 0.03
# A mode that loses less than e to this power over a whole run integrates its input.
INTEGRATING = 3.0

LINEAR = 1, COUPLINGS[0]
Row = tuple[Candidate, Estimate]


def _row(space: Space, arrows: Trial[Validated]) -> Row:
    return arrows.candidate, from_arrows(arrows.fitted, space.data, space.settings)


def linear(space: Space, ridge: float = 0.0, lag: int = 1) -> Row:
    candidate, guess = _row(space, space.linear)
    stepped = space.data.series.step and not space.hold
    return candidate, from_steps(guess, ridge, lag) if stepped else guess


def _across_integrator(estimate: Estimate) -> np.ndarray | None:
    """(r, r - 1): the trend's variables that an integrating mode leaves alone, if there is one."""
    series, terms = estimate.data.series, estimate.model.features.terms
    if terms is None or not terms.n_inputs or (rank := terms.axes.shape[1]) < 2:
        return None
    rates, modes = np.linalg.eig((estimate.model.coefficients[1 : rank + 1] @ terms.axes).numpy().T)
    if (slow := abs(rates) * series.typical_length * series.interval < INTEGRATING).sum() != 1:
        return None
    return np.linalg.svd(modes[:, slow].real)[0][:, 1:].copy()


def _polynomial(space: Space, degree: int, coupling: str, across: np.ndarray | None) -> Row:
    spectrum = space.linear.fitted.spectrum
    features = Features.of(spectrum, space.rank, degree, coupling, space.samples.drive)
    if across is not None and (terms := features.terms):
        factors, axes = torch.tensor(monomials(across.shape[1], degree)).T, terms.axes
        n_driven = min(terms.n_driven, factors.shape[1])
        terms = terms._replace(
            axes=axes @ torch.from_numpy(across), factors=factors, n_driven=n_driven
        )
        features = replace(features, terms=terms)
    fitted = assess(features.truncated(1), space.samples, LeastSquares(), space.rank)
    candidate = replace(space.linear.candidate, degree=degree, coupling=coupling)
    return _row(space, Trial(candidate, fitted, fitted.fold_errors))


def trends(space: Space) -> list[tuple[int, str]]:
    """Every degree and way in for the inputs that the rows and the estimator have room for."""
    fitted, fixed, drive = space.linear.fitted, space.settings.degree, space.samples.drive
    listed = degrees(fitted.spectrum, space.samples, fixed)
    listed = [x for x in listed if x <= MAX_DRIVEN_DEGREE or fixed or not drive]
    forms = []
    for coupling, degree in product(COUPLINGS if drive else COUPLINGS[:1], listed):
        size = Features.of(fitted.spectrum, space.rank, degree, coupling, drive).n_trend
        # Invariants so tame a field that its regression is worth having, refined or not.
        anyway = (fixed and coupling == COUPLINGS[0]) or (space.hold and degree <= 3)
        if 2 * size * space.n_variables <= MAX_UNKNOWNS or anyway:
            forms.append((degree, coupling))
    return forms


def polynomials(
    space: Space, forms: list[tuple[int, str]], linear: Estimate | None
) -> Iterator[Row]:
    """Of these degrees and couplings, but not the `linear` field that is fitted.

    An output that integrates its input leaves the range of any recording. If the linear field
    shows one, the others do not depend on how far it has got.
    """
    across = None if linear is None else _across_integrator(linear)
    for form in forms:
        if form != LINEAR or across is not None:
            yield _polynomial(space, *form, across)


def _chosen(space: Space, start: Candidate, sizes: tuple[int, ...]) -> Trial[Validated]:
    arguments = space.samples, space.landmarks, space.settings, start
    return choose_basis(*arguments, sizes=sizes, margin=ARROW_MARGIN)


def _at_width(
    space: Space, start: Candidate, size: int, width: float, in_spacings: bool
) -> Trial[Validated]:
    fixed = space.settings.basis
    size = space.samples.n_rows if fixed.n_landmarks == "all" else fixed.n_landmarks or size
    points = take(space.samples, space.landmarks, space.settings, size)
    unit = spacing(points) if in_spacings else float(space.samples.points.var(0).sum().sqrt())
    candidate = replace(start, bandwidth=fixed.bandwidth or width * unit)
    return score(space.samples, points, space.settings, candidate)


def modes(space: Space, trend: Candidate, refine: bool) -> Iterator[Row]:
    """Beside a trend, in the flat space of the data, on ever more landmarks."""
    if space.settings.basis.manifold_dim not in (None, space.rank):
        return
    room, last = max(MAX_UNKNOWNS // space.n_variables, 64) if refine else 0, 0.0
    if space.driven and room:  # a free run holds far fewer independent rows than it has
        room = min(room, space.data.rows.outputs.size // (3 * space.n_variables))
    degree = min(trend.degree, 3) if space.settings.degree is None else space.settings.degree
    start = Candidate(space.rank, degree=degree, coupling=trend.coupling, most_features=room)
    blind = space.driven and space.data.hidden
    for size, width in KERNELS.items():
        if blind:
            arrows = _at_width(space, start, size, width, False)
            prior = replace(DRIVEN_PRIOR, noise=arrows.fitted.prior.noise)
            arrows = replace(arrows, fitted=replace(arrows.fitted, prior=prior))
        else:
            arrows = _chosen(space, start, (size,))
        if arrows.fitted.features.size <= 1.2 * last:  # the rows or the settings allow no more
            return
        last = arrows.fitted.features.size
        yield _row(space, arrows)
    if (
        not space.data.hidden
        and space.n_variables <= FEW_COLUMNS
        and space.data.noise_share < CLEAN
    ):
        start = replace(start, degree=space.settings.degree or 0, most_features=0)
        yield from (_row(space, _at_width(space, start, x, FINE_WIDTH, True)) for x in FINE_KERNELS)


def modes_alone(space: Space) -> Iterator[Row]:
    """With no trend, which rows on a thin part of their space would leave free across it."""
    if not space.settings.degree and space.settings.basis.manifold_dim is None:
        room = max(MAX_UNKNOWNS // space.n_variables, 64)
        start = Candidate(space.rank, coupling="affine", most_features=room)
        yield from (_row(space, _chosen(space, start, (size,))) for size in ALONE_SIZES)


def manifolds(space: Space) -> Iterator[Row]:
    """Fields that are held to the data's manifold, or to the mean of their cycles."""
    fixed, dimension = space.settings.basis.manifold_dim, space.dimension
    needed = fixed not in (None, space.rank)
    start = Candidate(dimension, degree=space.settings.degree or 0, coupling="affine")
    if dimension < space.rank or needed:
        arrows = _chosen(space, start, THIN_SIZES)
        if needed or contracts(arrows.fitted):
            yield _row(space, arrows)
    if (
        not fixed
        and not space.driven
        and min(dimension, space.rank) > 1
        and space.data.noise_share > CLEAN
    ):
        yield _row(space, _chosen(space, replace(start, dimension=1), CURVE_SIZES))
