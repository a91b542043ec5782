"""From points and arrows to a field."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch

from torchsec.fitting.arrows.checks import (
    check_basis,
    check_shards,
    checked_tables,
    warnings_about_arrows,
)
from torchsec.fitting.arrows.held import are_tangent, choose_within
from torchsec.fitting.arrows.scoring import GOOD_ENOUGH, table_row
from torchsec.fitting.arrows.trend import (
    best_on,
    best_polynomial,
    couplings,
    with_trend,
    worth_a_trend,
)
from torchsec.fitting.candidates import Candidate, describe
from torchsec.fitting.geometry import Geometry
from torchsec.fitting.regression import galerkin
from torchsec.fitting.regression.model import Model
from torchsec.fitting.regression.reuse import Memo, fingerprint, regress_on
from torchsec.fitting.regression.samples import Samples, Tables, independent_samples
from torchsec.fitting.result import FieldState, assemble
from torchsec.fitting.settings import Galerkin, LeastSquares, Settings
from torchsec.flow.hold import Hold
from torchsec.geometry.basis import DiffusionBasis, build_basis
from torchsec.geometry.buffers import spectrum_of
from torchsec.geometry.dimension import linear_rank
from torchsec.geometry.embedding import quadrature_embedding
from torchsec.geometry.landmarks import nearest
from torchsec.geometry.settings import plain_spectrum
from torchsec.report import CandidateScore, CandidateTable
from torchsec.support.group import Group
from torchsec.tensors.arrays import (
    CPU,
    Array,
    placement,
    plain_tensors,
    to_double,
    working_device,
)

# The attraction, in units of speed / bandwidth. It repels in the adjoint's backward pass,
# so fits that are accurate enough get the gentle one.
PULL, GENTLE_PULL = 1.0, 0.4


def learn_arrows(
    points: Any,
    velocities: Any,
    inputs: Any,
    jacobians: Any,
    settings: Settings,
    basis: DiffusionBasis | None,
    group: Group,
) -> tuple[FieldState, tuple[torch.device, torch.dtype], list[str]]:
    """From the user's arguments to the field, where it is to live, and warnings."""
    with group.raising_together():
        tables = checked_tables(points, velocities, inputs, jacobians)
        check_basis(basis, settings, tables.points.shape[1])
    check_shards(group, tables, settings, basis)
    device, dtype = placement(tables.points)
    with plain_tensors(device):
        state, warned = fit_arrows(*tables[:3], settings, basis, group, tables.jacobians)
        state = state.agreed(group)
        return state, (device, dtype), [*warnings_about_arrows(state, tables, group), *warned]


def fit_arrows(
    points: Array,
    velocities: Array,
    inputs: Array | None,
    settings: Settings,
    basis: DiffusionBasis | None,
    group: Group,
    jacobians: Array | None = None,
) -> tuple[FieldState, list[str]]:
    device = working_device(placement(points)[0])
    memo = None if basis is None else basis._memo
    if basis is not None:
        basis = copy.deepcopy(basis).to(device).double()
    if isinstance(settings.regression, Galerkin):
        if group.size > 1 or inputs is not None or jacobians is not None:
            raise ValueError(
                "Galerkin takes no inputs, no jacobians and no process_group. Use LeastSquares."
            )
        state = _fit_galerkin(points, velocities, settings, settings.regression, basis)
        geometry = Geometry.none(points.shape[1], "Galerkin has its own frame")
        return geometry.recorded(state, True), []

    samples = independent_samples(Tables(points, velocities, inputs, jacobians), group)
    n_rows = sum(group.collect(len(points)))
    if basis is None:
        settings.basis.check(n_rows, points.shape[1])
    if basis is not None and basis.manifold_dim < linear_rank(basis.points[:256] / basis.scales):
        geometry = Geometry.none(points.shape[1], "the given basis has a manifold")
    else:
        probes = group.concatenate(samples.points[: 2000 // group.size])
        geometry = Geometry.of(points, None, probes, settings, group)
    if basis is None:
        chosen = choose_within(samples, settings, geometry).fitted
        (model, gram), winner = chosen.solve(settings.regression), table_row(chosen)
        moved = chosen.samples.denoiser is not None or chosen.samples.hold is not None
        if not (moved or chosen.features.n_trend or chosen.slopes):
            grams = chosen.moments.gram, chosen.first_fold.gram, gram
            memo = Memo(fingerprint(samples), chosen.spectrum, *grams).to(CPU)
    else:
        model, winner = _fit_on(basis, memo, samples, settings, geometry.hold)
    model.basis._memo, ends = memo, None
    if inputs is not None:
        low, high = to_double(inputs, device).aminmax(dim=0)
        ends = torch.stack([-group.max(-low), group.max(high)])
    state = assemble(model.pulled(settings.attraction, choose_attraction(model)), ends)
    # The winner's row shows it as it was solved, without the modes that the noise hides.
    first = _model_row(model, winner.score)
    others = sorted(
        (x for x in dict.fromkeys(samples.scores) if x != winner), key=lambda x: x.score
    )
    report = replace(state.report, n_samples=n_rows, candidates=CandidateTable([first, *others]))
    kept = geometry.kept_by(model)
    state = geometry.recorded(replace(state, report=report), kept)
    return state, [] if kept or geometry.hold is None else [_leaving(geometry)]


def _leaving(geometry: Geometry) -> str:
    return (
        f"The points lie on a manifold of dimension {geometry.dimension}, but the arrows do not "
        "lie along it, so the field's orbits leave it. Beside it the field is only a guess. Check "
        "that each velocity belongs to its point, and is in the same units."
    )


def _model_row(model: Model, score: float) -> CandidateScore:
    words = describe(model.features, model.basis.manifold_dim, model.hold)
    return CandidateScore(words, model.coefficients.numel(), score, rounds=1)


def _fit_on(
    basis: DiffusionBasis,
    memo: Memo | None,
    samples: Samples,
    settings: Settings,
    hold: Hold | None,
) -> tuple[Model, CandidateScore]:
    """On a basis that exists. Only the plainest field can be had from the modes' sums."""
    regression = settings.regression
    assert isinstance(regression, LeastSquares)
    simple = samples.drive is None and samples.jacobians is None and not (settings.degree or hold)
    plain = regress_on(basis, memo, samples, regression) if simple else None
    if plain and (plain.error <= GOOD_ENOUGH or settings.degree == 0):
        return plain, _model_row(plain, plain.error)
    unheld, samples = samples, samples.rescaled(basis.scales).held(hold)
    spectrum, polynomial = spectrum_of(basis, samples.points.device), None
    if settings.degree != 0:
        alone = Candidate(len(basis.centre), kernel=False)
        polynomial = best_polynomial(samples, spectrum, alone, settings)
        if plain and not worth_a_trend(plain.error, polynomial):
            return plain, _model_row(plain, plain.error)
    table = [Candidate(basis.manifold_dim, coupling=x) for x in couplings(samples)]
    best = best_on(samples, spectrum, settings, table)
    chosen = (with_trend(best, polynomial, settings) if polynomial else best).fitted
    if hold and not samples.group.agree(are_tangent(chosen)):
        return _fit_on(basis, memo, unheld, settings, None)
    return chosen.solve(regression, basis)[0], table_row(chosen)


def choose_attraction(model: Model) -> float:
    """About speed over bandwidth, unless that would spoil the field at the samples."""
    basis, speed, error = model.basis, model.speed, model.error
    if basis.tangents.shape[2] == 0:
        return 0.0
    harmless = speed * math.sqrt(min(max(error, GOOD_ENOUGH), 3e-3))
    harmless /= max(basis._facts.thickness, 1e-300)
    pull = GENTLE_PULL if error < 1e-6 else PULL
    return min(pull * speed / basis.bandwidth, harmless)


def _fit_galerkin(
    points: Array,
    velocities: Array,
    settings: Settings,
    regression: Galerkin,
    basis: DiffusionBasis | None,
) -> FieldState:
    n_outputs = settings.basis.n_eigenpairs or regression.n_products
    n_modes = max(n_outputs, galerkin.modes_needed(regression))
    if basis is None:
        count = settings.basis.n_landmarks or "all"
        wanted = replace(settings.basis, n_landmarks=count, n_eigenpairs=n_modes)
        wanted.check(*points.shape)
        galerkin.check_size(regression, len(points) if count == "all" else count, points.shape[1])
        spectrum, dimension = plain_spectrum(to_double(points), wanted, balancing=1)
        basis = build_basis(spectrum, quadrature_embedding(spectrum), dimension)
    elif len(basis.eigenvalues) < n_modes or torch.any(basis.scales != 1):
        raise ValueError(
            f"Galerkin needs a basis of {n_modes} eigenpairs on unscaled columns; this one has "
            f"{len(basis.eigenvalues)}, with scales {basis.scales.tolist()}. Leave basis out."
        )
    galerkin.check_size(regression, *basis.points.shape)
    x, v = to_double(points), to_double(velocities, basis.points.device)
    if x.shape != basis.points.shape or not torch.equal(x, basis.points):
        distances, rows = nearest(basis.points, x, 1)
        if distances.max() > 1e-2 * basis.bandwidth:
            raise ValueError(
                "Galerkin needs an arrow at each of the basis's points. Leave basis out."
            )
        v = v[rows[:, 0]]
    return galerkin.fit_galerkin(basis, v, regression, n_outputs, settings.attraction)
