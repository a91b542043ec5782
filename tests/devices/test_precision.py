"""Reduced products, autocast and casts must leave a field as accurate as float32 can be."""

import copy
import threading

import pytest
import torch
from torch.testing import assert_close

from torchsec import PCA, FitWarning, SECVectorField, metrics
from torchsec.tensors.precision import precisely

from helpers import CIRCLE, error, normal, tensor

ORDINARY = ["table", "trend", "trainable", "driven"]
DELICATE = ["cancelling", "apart"]
HALVES = [torch.bfloat16, torch.float16]
per_backend = pytest.mark.skipif(
    not hasattr(torch.backends.mkldnn, "matmul"), reason="torch has one setting for all backends"
)


def narrowed(case, device="cpu"):
    """The field, its points and its inputs in float32, and the NMSE that it is allowed."""
    field, y, v, u = case
    allowed = max(10 * metrics.nmse(field.velocity(y, u), v), 1e-6)
    moved = (None if x is None else x.float().to(device) for x in (y, u))
    return copy.deepcopy(field).to(device, torch.float32), *moved, allowed


def test_products_are_really_reduced(tf32):
    a = normal(256, 256).float().to(tf32)
    assert 1e-9 < metrics.nmse(a @ a, a.double() @ a.double()) < 1e-6


@pytest.mark.parametrize("name", ORDINARY + DELICATE)
def test_float32_keeps_the_accuracy(fits, name):
    field, y, u, allowed = narrowed(fits[name])
    assert field.velocity(y, u).dtype == torch.float32
    assert metrics.nmse(field.velocity(y, u), fits[name][2]) < allowed
    assert field.table.dtype == (torch.float64 if name in DELICATE else torch.float32)


@pytest.mark.parametrize("name", ORDINARY + DELICATE)
@pytest.mark.parametrize("batch", [8, 100, 700])
def test_tf32_changes_no_velocity(fits, name, batch, tf32):
    field, y, u, allowed = narrowed(fits[name], tf32)
    y, u, v = y[:batch], u if u is None else u[:batch], fits[name][2][:batch]
    exact = fits[name][0].velocity(y.cpu().double(), u if u is None else u.cpu())
    for states in (y, y.clone().requires_grad_(), y[None]):
        found = field.velocity(states, u).reshape(v.shape)
        assert found.dtype == torch.float32
        assert metrics.nmse(found, exact) < min(allowed, 1e-6)
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.parametrize("method", ["jacobian", "project", "tangent_projector", "uncertainty"])
def test_tf32_changes_no_other_method(clean, held_out, method, tf32):
    field, y = copy.deepcopy(clean).to(tf32, torch.float32), held_out.points[:50].float().to(tf32)
    reduced = getattr(field, method)(y)
    torch.set_float32_matmul_precision("highest")
    assert torch.equal(reduced, getattr(field, method)(y))


def gradients(field, y, u):
    """In the states and in the inputs or coefficients, each with nothing else differentiated."""
    found = []
    for k in range(2 if u is not None else 1):
        both = [y, u]
        both[k] = both[k].clone().requires_grad_()
        found += torch.autograd.grad(field.velocity(*both).sum(), both[k])
    if field.trainable:
        found += torch.autograd.grad(field.velocity(y, u).sum(), field.coefficients)
    return found


@pytest.mark.parametrize("name", ORDINARY)
def test_tf32_does_not_reach_the_backward_pass(fits, name, tf32):
    field, y, u, _ = narrowed(fits[name], tf32)
    wide = copy.deepcopy(field).double(), y.double(), u if u is None else u.double()
    for found, exact in zip(gradients(field, y, u), gradients(*wide), strict=True):
        assert (found - exact).norm() < 2e-5 * exact.norm()


def test_a_compiled_field_follows_the_setting(fits):
    (field, y, _, _), dtypes = narrowed(fits["trend"]), []

    def backend(graph, _):
        products = (node for node in graph.graph.nodes if node.target is torch.addmm)
        dtypes.append({node.meta["example_value"].dtype for node in products})
        return graph

    torch.compiler.reset()
    compiled = torch.compile(field, fullgraph=True, backend=backend)
    try:
        for setting in ("highest", "high"):
            torch.set_float32_matmul_precision(setting)
            assert metrics.nmse(compiled(0.0, y), field(0.0, y)) < 1e-10
    finally:
        torch.set_float32_matmul_precision("highest")
    assert dtypes == [{torch.float32}, {torch.float64}]


@per_backend
@pytest.mark.parametrize("switch", ["allow_tf32", "fp32_precision"])
def test_a_backend_s_own_setting_is_obeyed_and_kept(fits, switch, tf32):
    field, y, _, _ = narrowed(fits["table"], tf32)
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    torch.set_float32_matmul_precision("highest")
    expected = field.velocity(y)
    setattr(backends[0], switch, True if switch == "allow_tf32" else "tf32")
    assert metrics.nmse(field.velocity(y), expected) < 1e-6
    assert [backend.fp32_precision for backend in backends] == ["tf32", "ieee"]


def test_the_setting_comes_back_after_an_error(tf32):
    with pytest.raises(ZeroDivisionError):
        precisely(lambda x: 1 / 0, torch.ones(1))
    assert torch.get_float32_matmul_precision() == "high"


def test_a_thread_that_ends_first_leaves_the_other_its_precision(tf32):
    inside, leave = threading.Event(), threading.Event()
    first = threading.Thread(
        target=precisely, args=(lambda x: inside.set() or leave.wait(10), torch.ones(1))
    )
    first.start()
    inside.wait(10)

    def outlast(_):
        leave.set()
        first.join()
        return torch.get_float32_matmul_precision()

    assert precisely(outlast, torch.ones(1)) == "highest"
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.parametrize("name", ["pca", "hidden"])
def test_coordinates_escape_tf32_and_autocast(recorded, name, tf32):
    (field, rows), times = recorded[name], tensor(range(20)) / 10
    narrow, history = copy.deepcopy(field).to(tf32, torch.float32), rows[:100].float().to(tf32)
    with torch.autocast(tf32.type, torch.bfloat16):
        states, future = narrow.coordinates(history), narrow.forecast(history, times)
    assert states.dtype == future.dtype == torch.float32
    assert_close(states.cpu().double(), field.coordinates(rows[:100]), rtol=0, atol=2e-5)
    assert_close(future.cpu().double(), field.forecast(rows[:100], times), rtol=0, atol=1e-4)


def test_a_step_by_itself_escapes_autocast():
    rows = normal(50, 4).float()
    step = PCA(4).fit([rows])
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(step.inverse(step(rows)), rows)


@pytest.mark.parametrize("name", ORDINARY)
def test_a_derivative_taken_inside_autocast(fits, name):
    field, y, u, _ = narrowed(fits[name])
    exact = field.jacobian(y.double(), u).sum(1)
    with torch.autocast("cpu", torch.bfloat16):
        (found,) = torch.autograd.grad(field.velocity(y.requires_grad_(), u).sum(), y)
    assert (found - exact).norm() < 1e-6 * exact.norm()


@pytest.mark.parametrize("name", ORDINARY + DELICATE)
@pytest.mark.parametrize("half", HALVES)
def test_a_half_cast_keeps_the_state_and_returns_the_caller_s_dtype(fits, name, half):
    expected, y, u, _ = narrowed(fits[name])
    for cast in (torch.nn.Module.to, torch.nn.Module.type):
        field = cast(torch.nn.Sequential(copy.deepcopy(fits[name][0])), half)[0]
        assert_close(field.state_dict(), expected.state_dict(), rtol=0, atol=0)
    y, u = y.to(half), u if u is None else u.to(half)
    assert torch.equal(field.velocity(y, u), expected.velocity(y.float(), u).to(half))


@pytest.mark.parametrize("name", ["pca", "hidden"])
def test_a_half_cast_keeps_the_coordinates(recorded, name):
    field, rows = recorded[name]
    half, single = (copy.deepcopy(field).to(dtype) for dtype in (torch.bfloat16, torch.float32))
    assert_close(half.state_dict(), single.state_dict(), rtol=0, atol=0)
    rows = rows.bfloat16()
    assert torch.equal(half.coordinates(rows), single.coordinates(rows.float()).bfloat16())


def test_a_half_default_dtype_changes_no_fit_and_no_load():
    """Lightning sets it under "bf16-true", while modules are made and while they run."""
    arrows = [x.float() for x in CIRCLE.sample(200)]
    expected = SECVectorField(trainable=True).fit(*arrows)
    torch.set_default_dtype(torch.bfloat16)
    try:
        fitted, loaded = SECVectorField(trainable=True).fit(*arrows), SECVectorField().bfloat16()
        loaded.load_state_dict(fitted.state_dict())
        assert max(error(fitted, *arrows), error(loaded, *arrows)) < 1e-10
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(fitted.table, expected.table, rtol=0, atol=0)


def test_a_state_that_was_rounded_to_half_is_reported(small):
    state = {k: x.half() if x.is_floating_point() else x for k, x in small.state_dict().items()}
    field = SECVectorField()
    with pytest.warns(FitWarning, match="rounded to torch.float16"):
        field.load_state_dict(state)
    assert field.table.dtype == torch.float32


@pytest.mark.parametrize("name", ["trend", "driven", *DELICATE])
def test_a_float32_field_loads_a_state_as_it_would_cast_it(fits, small, name):
    small.float().load_state_dict(fits[name][0].state_dict())
    assert_close(small.state_dict(), narrowed(fits[name])[0].state_dict(), rtol=0, atol=0)


def test_a_trend_stays_finite_where_its_powers_would_overflow(fits):
    field, y, _, _ = narrowed(fits["trend"])
    far = (1e15 * y[:5]).requires_grad_()
    assert field.terms.trend.numel()
    assert_close(
        field.velocity(far).double(), fits["trend"][0].velocity(far.double()), rtol=1e-5, atol=0
    )
    assert torch.autograd.grad(field.velocity(far).sum(), far)[0].isfinite().all()


def test_float32_data_give_a_float64_field_where_they_must(fits):
    points, velocities = (x.float() for x in fits["apart"][1:3])
    field = SECVectorField().fit(points, velocities)
    assert field.velocity(points).dtype == torch.float32
    assert error(field, points, velocities) < 1e-6


def test_a_forecast_ignores_the_default_device_and_keeps_a_half_dtype(recorded):
    (field, rows), times = recorded["hidden"], tensor(range(5)) / 10
    expected = field.forecast(rows[:60].bfloat16().double(), times)
    with torch.device("meta"):
        found = field.forecast(rows[:60].bfloat16(), times)
    assert_close(found, expected.bfloat16(), rtol=0, atol=0)
