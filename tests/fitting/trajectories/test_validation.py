from dataclasses import replace

import numpy as np
import pytest
import torch

from torchsec import FitWarning, SECVectorField, datasets
from torchsec.fitting.trajectories import fit as trajectories

from helpers import error, normal, tensor

CYCLE, LORENZ = datasets.VanDerPol(), datasets.Lorenz()


def test_six_rows_a_period_give_the_field_that_slopes_cannot():
    starts = 1.5 * normal(8, 2)
    runs = CYCLE.orbit(starts, np.arange(25.0)).transpose(0, 1)
    points = runs.flatten(0, 1)
    with pytest.warns(FitWarning, match="No forecast can be trusted"):
        rough = SECVectorField().fit_trajectories(runs, 1.0, refine=False)
    refined = SECVectorField().fit_trajectories(runs, 1.0)
    assert error(rough, points, CYCLE(0, points)) > 1e-3
    assert error(refined, points, CYCLE(0, points)) < 1e-10


@pytest.fixture(scope="module")
def chaos():
    rows = LORENZ.sample(24_000, grid=True).points[::2]
    noisy = rows + 0.02 * rows.std(0) * normal(*rows.shape)
    windows = [
        torch.stack([x[k : k + 500] for k in range(2600, 11_500, 60)]) for x in (noisy, rows)
    ]
    return SECVectorField().fit_trajectories(noisy[:2500], 0.02), *windows


def test_noisy_chaos_contracts_volumes_at_the_true_rate(chaos):
    field, _, rows = chaos
    traces = field.jacobian(rows[:, 0]).diagonal(dim1=1, dim2=2).sum(1)
    assert float(traces.mean()) == pytest.approx(-(10 + 1 + 8 / 3), rel=0.02)


def test_a_start_is_nearer_the_truth_than_the_last_noisy_row(chaos):
    field, noisy, rows = chaos
    start = field.forecast(noisy[:, :100], [0.0])[:, 0]
    assert (start - rows[:, 99]).norm() < 0.5 * (noisy[:, 99] - rows[:, 99]).norm()


def test_a_band_starts_narrow_and_covers_fresh_rows_early_and_late(chaos):
    field, noisy, rows = chaos
    band = field.forecast_interval(noisy[:, :100], 0.02 * np.arange(401))
    inside = ((band.lower <= noisy[:, 99:]) & (noisy[:, 99:] <= band.upper)).double()
    for leads in (slice(10), slice(50, 150), slice(300, None)):
        assert inside[:, leads].mean() >= 0.8
    widths = (band.upper - band.lower).median(0).values / rows.std((0, 1))
    assert widths[0].max() < 0.15
    assert widths[-1].min() > 1


def test_most_fresh_forecasts_are_useful_up_to_the_trusted_horizon_and_not_far_beyond(chaos):
    field, noisy, rows = chaos
    predicted = field.forecast(noisy[:, :100], 0.02 * np.arange(401))
    errors = ((predicted - rows[:, 99:]) / rows.std((0, 1))).square().mean(2).sqrt()
    useful = (errors.cummax(1).values < 0.4).double().mean(0)
    lead = round(field.report.trusted_horizon / 0.02)
    assert useful[lead] > 0.55
    assert useful[min(3 * lead, 400)] < 0.55


def test_last_steps_that_spoil_the_field_are_not_returned(monkeypatch):
    def stalled(estimate, *_):
        # Its held-out coefficients still look good: only its own orbits show the fault.
        still = replace(estimate.model, coefficients=0 * estimate.model.coefficients)
        return replace(estimate, model=still)

    monkeypatch.setattr(trajectories, "_on_all_rows", stalled)
    rows = CYCLE.orbit([2.0, 0.0], 0.1 * np.arange(400))
    field = SECVectorField().fit_trajectories(rows[:300] + 0.01 * normal(300, 2), 0.1)
    assert (field.forecast(rows[300], 0.1 * np.arange(100)) - rows[300:]).abs().max() < 0.1


def test_a_random_walk_is_said_to_have_nothing_to_learn():
    with pytest.warns(FitWarning) as caught:
        field = SECVectorField().fit_trajectories(normal(600, 2).cumsum(0), 1.0)
    assert any("no better than repeating" in str(warning.message) for warning in caught)
    assert field.report.trusted_horizon == 0


TIMES = 0.05 * np.arange(600)
SWING = np.exp(-0.25 * TIMES)[:, None] * np.stack([np.cos(TIMES), -np.sin(TIMES)], 1)


def test_a_swing_is_learned_in_spite_of_the_hand_that_held_it():
    rows = np.r_[np.tile(SWING[0], (200, 1)), SWING[:300]]
    field = SECVectorField().fit_trajectories(tensor(rows) + 0.003 * normal(500, 2), 0.05)
    assert (field.forecast(SWING[20], TIMES[:200]) - tensor(SWING[20:220])).abs().max() < 0.02
    assert 200 <= field.report.n_dropped_rows <= 220
