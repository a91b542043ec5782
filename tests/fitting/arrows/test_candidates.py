import copy

import numpy as np
import pytest

from torchsec import Galerkin, LeastSquares, SECVectorField, datasets
from torchsec.fitting.arrows import scoring
from torchsec.fitting.regression.features import COUPLINGS
from torchsec.report import CandidateTable

from helpers import CIRCLE, SPHERE, TORUS, normal, tensor

PLANE = tensor(np.random.default_rng(0).uniform(-1, 1, (1200, 2)))


@pytest.fixture
def scored(monkeypatch):
    """Every cross-validation that a fit runs."""
    results, assess = [], scoring.assess

    def recorded(*arguments):
        results.append(assess(*arguments))
        return results[-1]

    monkeypatch.setattr(scoring, "assess", recorded)
    return results


def test_the_table_holds_every_trial_with_the_winner_first(scored):
    field = SECVectorField().fit(*TORUS.sample(600, noise=0.1))
    report = field.report
    winner, *others = report.candidates
    assert winner.model == report.model == f"{report.n_functions} modes, on a surface"
    assert winner.n_coefficients == 3 * report.n_functions
    assert [row.score for row in others] == sorted(row.score for row in others)
    assert sorted(row.score for row in report.candidates) == sorted({x.error for x in scored})
    chosen = next(x for x in scored if x.error == winner.score)
    assert (chosen.size, chosen.bandwidth) == (report.n_landmarks, report.bandwidth)
    passed_over = {row.score for row in others if "does not contract" in row.model}
    assert passed_over == {x.error for x in scored if x.survival > 0.8} != set()
    assert len(str(report.candidates).splitlines()) == 1 + len(report.candidates)


def test_the_winner_comes_before_lower_scores():
    # An exact polynomial in all of space does not displace a surface that the modes resolve.
    winner, second, *_ = SECVectorField().fit(*SPHERE.sample(300)).report.candidates
    assert winner.model.endswith("on a surface")
    assert second.score < winner.score


def test_a_row_has_the_coefficients_and_the_held_out_nmse():
    velocities = PLANE[:200].flip(1) + 0.1 * normal(200, 2)
    winner = SECVectorField().fit(PLANE[:200], velocities).report.candidates[0]
    # Three monomials and the constant mode, for each of two components.
    assert (winner.model, winner.n_coefficients) == ("linear", 2 * (3 + 1))
    assert winner.score == pytest.approx(0.01 / (0.01 + 1 / 3), rel=0.25)


def test_every_degree_is_tried_with_every_coupling():
    points, u = PLANE[:300], normal(300, 1)
    field = SECVectorField(n_landmarks=24).fit(points, points + u, inputs=u)
    assert field.report.model == "linear, with linear input coupling"
    assert {row.model for row in field.report.candidates} >= {
        f"{degree}, with {coupling} input coupling"
        for degree in ("linear", "quadratic", "cubic", "quartic", "quintic")
        for coupling in COUPLINGS
    }


def test_trials_on_other_columns_or_points_say_so():
    noisy = SECVectorField().fit(*CIRCLE.sample(600, noise=0.05, point_noise=0.02))
    uneven = SECVectorField().fit(*(x * tensor([1, 1e3, 1e-2]) for x in SPHERE.sample(300)))
    for field, note in ((noisy, "denoised points"), (uneven, "scaled columns")):
        assert {note in row.model for row in field.report.candidates[1:]} == {True, False}


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_given_basis_has_a_table_of_its_own(noise):
    first = SECVectorField().fit(*CIRCLE.sample(300))
    report = SECVectorField().fit(*CIRCLE.sample(300, noise=noise), basis=first.basis).report
    assert report.candidates[0].model == report.model
    assert report.model.endswith("on a curve")
    assert report.candidates[0].score == pytest.approx(noise**2, rel=0.5, abs=1e-8)
    # An exact fit ends the search.
    assert (len(report.candidates) > 1) == bool(noise)


def test_the_table_is_saved_and_a_second_fit_starts_a_new_one(tmp_path):
    train = CIRCLE.sample(200, noise=0.1)
    field = SECVectorField().fit(*train)
    table = field.report.candidates
    field.save(tmp_path / "field.safetensors")
    loaded = SECVectorField.load(tmp_path / "field.safetensors")
    for other in (loaded, copy.deepcopy(field), field.fit(*CIRCLE.sample(99)).fit(*train)):
        assert isinstance(other.report.candidates, CandidateTable)
        assert other.report.candidates == table
        assert other.report.model == table[0].model


def test_galerkin_says_so():
    field = SECVectorField(bandwidth=0.2, regression=Galerkin())
    report = field.fit(*datasets.Circle("v1").sample(200, grid=True)).report
    assert report.model == "Galerkin, on the paper's frame of 200 fields"
    assert report.candidates is None


def test_the_line_search_finds_as_good_a_bandwidth_as_a_scan():
    def score(velocities, bandwidth=None):
        field = SECVectorField(
            n_landmarks=48, bandwidth=bandwidth, regression=LeastSquares(degree=0)
        )
        return field.fit(PLANE, velocities).report.candidates[0].score

    # A kink wants a kernel narrower than the first guess, and a sine a wider one.
    for velocities in (PLANE.flip(1).abs(), (2 * PLANE.flip(1)).sin() + 1e-3 * normal(1200, 2)):
        scan = [score(velocities, bandwidth) for bandwidth in np.geomspace(0.35, 2, 10)]
        assert score(velocities) < 1.1 * min(scan) < max(scan)
