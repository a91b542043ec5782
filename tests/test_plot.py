import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

from torchsec import NeuralField, SECVectorField, analysis, plot
from torchsec.forecasting.bands import ForecastInterval

from helpers import CIRCLE, TORUS, normal, tensor

TIMES = tensor(np.linspace(0, 6, 50))
ORBIT = CIRCLE.orbit([1.0, 0.0], TIMES)


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def sample_of(dim):
    if dim == 1:
        return normal(200, 1), -normal(200, 1)
    lift = torch.linalg.qr(normal(dim, 2)).Q.T
    return [x @ lift for x in CIRCLE.sample(200)]


@pytest.mark.parametrize("dim", [1, 2, 3, 7])
def test_every_plot_draws_on_its_own_axes_or_on_those_given(dim):
    points, velocities = sample_of(dim)
    field = SECVectorField().fit(points.float(), velocities.float())
    koopman = analysis.koopman_spectrum(field, 5)
    for draw in (
        lambda **ax: plot.arrows(field, points, velocities, **ax),
        lambda **ax: plot.arrows(NeuralField(dim), points, field, **ax),
        lambda **ax: plot.surroundings(field, **ax),
        lambda **ax: plot.orbits(points[:50], points[50:100], **ax),
        lambda **ax: plot.time_series(TIMES, points[:50], points[50:100], **ax),
        lambda **ax: plot.eigenfunction(field, 2, koopman=koopman, **ax),
        lambda **ax: plot.spectrum(field, **ax),
        lambda **ax: plot.spectrum(koopman, **ax),
    ):
        own, given = draw(), plt.subplots()[1]
        assert draw(ax=given) is given
        assert own.has_data()
        assert given.has_data()
        own.figure.canvas.draw()
        plt.close("all")
    assert all(ax.has_data() for ax in plot.diagnosis(field).flat[1:])


def test_true_and_learned_arrows_share_one_scale(small):
    true, learned = plot.arrows(small, truth=lambda t, y: 2 * CIRCLE.velocity(y)).collections
    expected = CIRCLE.velocity(tensor(learned.get_offsets())).numpy()
    drawn = np.stack([learned.U, learned.V], 1)
    np.testing.assert_allclose(
        drawn / np.abs(drawn).max(), expected / np.abs(expected).max(), atol=1e-3
    )
    np.testing.assert_allclose(true.U, 2 * learned.U, atol=1e-3)


def test_a_circle_in_many_columns_is_shown_as_a_circle():
    ring = CIRCLE.sample(100, grid=True).points @ torch.linalg.qr(normal(9, 2)).Q.T + 5
    ax = plot.orbits(ring, ax=plt.subplots()[1])
    np.testing.assert_allclose(np.linalg.norm(ax.lines[0].get_xydata(), axis=1), 1)
    assert ax.get_xlabel() == "PC 1"


def test_an_orbit_that_overflows_is_drawn_as_far_as_it_goes():
    broken = torch.where(TIMES[:, None] > 3, torch.inf, ORBIT)
    assert np.isfinite(plot.orbits(broken).lines[0].get_xydata()).all(1).sum() == 25


def test_the_diagnosis_shows_the_report_and_the_error(small):
    points, velocities = CIRCLE.sample(100, seed=1)
    axes = plot.diagnosis(small, points, 2 * velocities).ravel()
    assert axes[0].texts[0].get_text() == str(small.report)
    assert axes[2].get_title() == "Errors: NMSE 0.25"


def test_misuse_is_named(small):
    for call, message in (
        (lambda: plot.arrows(small, TORUS.sample(20).points), "shape"),
        (lambda: plot.arrows(small, ORBIT, ORBIT[:5]), "truth must have"),
        (lambda: plot.eigenfunction(small, 999), "index=999"),
        (lambda: plot.time_series(TIMES[:5], ORBIT), "one orbit"),
        (lambda: plot.diagnosis(small, ORBIT), "both"),
        (lambda: plot.diagnosis(small, ax=plt.subplots()[1]), "six axes"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_forecast_is_drawn_after_its_history_with_its_band():
    middle = ORBIT[20:]
    band = ForecastInterval(middle, middle - 0.1, middle + 0.2)
    axes = plot.forecast(band, TIMES[20:], history=ORBIT[:21], truth=middle + 0.05)
    truth, history, predicted = axes[1].lines
    assert history.get_xydata() == pytest.approx(torch.stack([TIMES, ORBIT[:, 1]], 1)[:21])
    assert truth.get_ydata() - predicted.get_ydata() == pytest.approx(0.05)
    heights = axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx(float(middle[:, 1].max()) + 0.2)
    assert plot.forecast(band, TIMES[20:] + 9, ax=axes) is axes
    assert [x.get_text() for x in axes[0].get_legend().texts] == [
        "truth",
        "history",
        "forecast",
        "band",
    ]
    with pytest.raises(ValueError, match="truth has 50 rows"):
        plot.forecast(band, TIMES[20:], truth=ORBIT)
    with pytest.raises(ValueError, match="Pass times"):
        plot.forecast(band)


def test_plots_take_names_and_dates_and_a_name_stays_text():
    names = ["$ in_a_b $", "_b"]  # as a formula the first is an error, and a legend hides the other
    dates = pd.date_range("2024-03-01", periods=50, freq="D", tz="Asia/Tokyo", name="$_$")
    table = pd.DataFrame(ORBIT.numpy(), dates, names)
    swapped = table[names[::-1]]
    axes = plot.forecast(table[20:], history=swapped[:21], truth=swapped)
    truth, history, _ = axes[0].lines
    assert truth.get_ydata() == pytest.approx(ORBIT[:, 0])
    assert history.get_xdata()[0] == np.datetime64("2024-03-01")
    series, orbits = plot.time_series(dates, table, swapped), plot.orbits(table)
    assert series.lines[0].get_ydata() == pytest.approx(ORBIT[:, 0])
    assert [x.get_text().strip() for x in series.get_legend().texts][-1] == "_b"
    points, velocities = CIRCLE.sample(200)
    field = SECVectorField(n_landmarks=24).fit(pd.DataFrame(points, columns=names), velocities)
    arrows = plot.arrows(field, swapped)
    assert axes[0].get_ylabel() == orbits.get_xlabel() == arrows.get_xlabel() == r"\$ in_a_b \$"
    for ax in (axes[0], series, orbits, arrows):
        ax.figure.canvas.draw()


def test_wide_forecasts_show_the_truth_the_forecast_and_the_error():
    truth, predicted, times = normal(5, 6), normal(5, 6, seed=1), [0, 1, 2, 4, 8]
    layers = truth, predicted, predicted - truth
    band = ForecastInterval(predicted, predicted - 1, predicted + 1)
    panels = plot.frames(band, times, shape=(2, 3), truth=truth, count=2)
    assert [panel.get_title() for panel in panels[0]] == ["t = 0", "t = 8"]
    for panel, rows in zip(panels[:, 1], layers, strict=True):
        np.testing.assert_array_equal(panel.images[0].get_array(), rows[-1].view(2, 3))
    for panel, rows in zip(plot.space_time(predicted, times, truth=truth), layers, strict=True):
        np.testing.assert_array_equal(panel.collections[0].get_array().reshape(6, 5), rows.T)


def test_wide_forecasts_take_dates_and_name_a_wrong_shape():
    table = pd.DataFrame(normal(3, 4).numpy(), pd.date_range("2020-01-01", periods=3))
    assert plot.frames(table)[0, -1].get_title() == "2020-01-03"
    assert plot.space_time(table).shape == (1,)
    with pytest.raises(ValueError, match="with 6 pixels"):
        plot.frames(normal(3, 6))
    with pytest.raises(ValueError, match="truth has 2 rows"):
        plot.space_time(table, truth=table[:2])
