"""Fitting, calling, forecasting and loading away from the CPU."""

import copy
from contextlib import nullcontext

import pytest
import torch
from torch.testing import assert_close

from torchsec import FitWarning, Galerkin, SECVectorField, analysis, metrics

from helpers import CIRCLE, SPHERE, needs_cuda, tensor

METHODS = ["velocity", "jacobian", "uncertainty"]


def on(device, *tensors):
    return [None if x is None else x.float().to(device) for x in tensors]


def moved(field, device):
    return copy.deepcopy(field).to(device, torch.float32)


def places(module):
    tensors = *module.buffers(), *module.parameters()
    return {(x.device.type, x.dtype) for x in tensors if x.is_floating_point() and x.numel()}


def test_the_device_keeps_its_rules(device):
    x = torch.ones(2, device=device)
    assert (x + x).device.type == device.type
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(2)
    with pytest.raises(TypeError) if device.type == "mps" else nullcontext():
        x.double()


@pytest.mark.parametrize("regression", [None, Galerkin()])
def test_a_fit_stays_on_its_data_s_device(device, regression):
    train, test = on(device, *CIRCLE.sample(200, grid=True)), on(device, *CIRCLE.sample(50))
    field = SECVectorField(regression=regression, n_landmarks=None if regression else 24)
    field.fit(*train)
    assert places(field) == {(device.type, torch.float32)}
    assert metrics.nmse(field.velocity(test[0]), test[1]) < 1e-4
    again = SECVectorField().fit(*train, basis=field.basis)
    assert metrics.nmse(again.velocity(test[0]), test[1]) < 1e-4


def test_a_driven_fit_stays_on_its_data_s_device(device, fits):
    y, v, u = on(device, *fits["driven"][1:])
    field = SECVectorField(n_landmarks=24, bandwidth=0.5).fit(y, v, inputs=u)
    assert places(field) == {(device.type, torch.float32)}
    assert metrics.nmse(field.velocity(y, u), v) < 1e-4


def test_a_fit_to_a_recording_stays_on_its_device(device):
    (rows,) = on(device, CIRCLE.orbit([1.0, 0.0], tensor(range(140)) / 10))
    field = SECVectorField(n_landmarks=24, bandwidth=0.5, manifold_dim=1, attraction=1.0)
    field.fit_trajectories(rows, 0.1, refine=False)
    assert places(field) == {(device.type, torch.float32)}
    assert (field.forecast(rows[0], tensor(range(10)) / 10) - rows[:10]).abs().max() < 0.01


def test_a_fit_in_deterministic_mode(device):
    points, velocities = on(device, *SPHERE.sample(300))
    torch.use_deterministic_algorithms(True)
    try:
        field = SECVectorField(n_landmarks=48, bandwidth=0.8).fit(points, velocities)
    finally:
        torch.use_deterministic_algorithms(False)
    assert metrics.nmse(field.velocity(points), velocities) < 1e-4


@pytest.mark.parametrize("name", ["table", "trend", "trainable", "driven"])
def test_calls_agree_with_the_cpu_under_the_device_s_autocast(device, fits, name):
    field, y, _, u = fits[name]
    there, single = moved(field, device), moved(field, "cpu")
    torch.set_autocast_enabled(device.type, True)  # `torch.autocast` wants the hardware
    try:
        found = [getattr(there, method)(*on(device, y, u)) for method in METHODS]
        assert there.velocity(y.numpy(), u if u is None else u.numpy()).device.type == device.type
    finally:
        torch.set_autocast_enabled(device.type, False)
    for method, values in zip(METHODS, found, strict=True):
        expected = getattr(single, method)(*on("cpu", y, u))
        assert (values.device.type, values.dtype) == (device.type, torch.float32)
        assert (values.cpu() - expected).norm() < 0.01 * expected.norm()
    assert metrics.nmse(found[0].cpu(), field.velocity(y, u)) < 1e-6


@needs_cuda
@pytest.mark.parametrize("name", ["table", "trend"])
def test_a_call_does_not_wait_for_the_gpu(fits, name):
    field, (y,) = moved(fits[name][0], "cuda"), on("cuda", fits[name][1])
    torch.cuda.set_sync_debug_mode("error")
    try:
        found = field.velocity(y)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert metrics.nmse(found, fits[name][0].velocity(fits[name][1])) < 1e-6


@pytest.mark.parametrize("name", ["pca", "hidden"])
def test_a_forecast_agrees_with_the_cpu(device, recorded, name):
    (field, rows), times = recorded[name], tensor(range(8)) / 10
    expected, there = field.forecast_interval(rows[:60], times), moved(field, device)
    for history in (*on(device, rows[:60]), rows[:60].numpy(), rows[:60]):
        band = there.forecast_interval(history, times)
        assert band.upper.device.type == device.type
        assert_close(band.upper.cpu().double(), expected.upper, rtol=0, atol=1e-3)


def test_a_driven_forecast_agrees_with_the_cpu(device, fits):
    (field, y, _, u), times = fits["driven"], tensor(range(4)) / 10
    found = moved(field, device).forecast(*on(device, y[0]), times, inputs=u[:4])
    expected = field.forecast(y[0], times, inputs=u[:4])
    assert_close(found.cpu().double(), expected, rtol=0, atol=1e-3)


def test_an_analysis_comes_back_on_the_device(device, fits):
    field, y, _, _ = fits["trend"]
    found = analysis.divergence(moved(field, device), *on(device, y[:5]))
    assert found.device.type == device.type
    assert_close(found.cpu().double(), analysis.divergence(field, y[:5]), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["pca", "hidden"])
@pytest.mark.parametrize("fitted", [False, True])
def test_a_loaded_state_goes_where_the_field_is(device, recorded, small, name, fitted):
    field = moved(small if fitted else SECVectorField(), device)
    field.load_state_dict(recorded[name][0].state_dict())
    dtype = torch.float32 if fitted or device.type == "mps" else torch.float64
    assert places(field) == {(device.type, dtype)}
    assert places(field.coordinates) == places(field.basis)


def test_a_field_that_needs_float64_keeps_it_or_warns(device, fits):
    narrow = device.type == "mps"
    with pytest.warns(FitWarning, match="no float64") if narrow else nullcontext():
        field = moved(fits["cancelling"][0], device)
    assert places(field) == {(device.type, torch.float32 if narrow else torch.float64)}


def test_saving_from_the_device(device, recorded, tmp_path):
    field = recorded["hidden"][0]
    moved(field, device).save(tmp_path / "field")
    loaded = SECVectorField.load(tmp_path / "field")
    assert_close(loaded.state_dict(), moved(field, "cpu").state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["trend", "trainable", "driven"])
@pytest.mark.parametrize("method", METHODS)
def test_the_meta_device_needs_no_values(fits, name, method):
    field, y, _, u = fits[name]
    field = copy.deepcopy(field).to("meta").bfloat16()
    assert getattr(field, method)(*on("meta", y, u)).is_meta


def test_a_field_on_the_meta_device_takes_an_assigned_state(recorded):
    field, rows = recorded["hidden"]
    empty = moved(field, "meta")
    assert empty.coordinates(*on("meta", rows)).is_meta
    empty.load_state_dict(field.state_dict(), assign=True)
    assert_close(empty.state_dict(), field.state_dict(), rtol=0, atol=0)
