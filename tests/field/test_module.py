import copy
import pickle

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torchsec import Galerkin, SECVectorField

from helpers import CIRCLE, ROOT, SPHERE, error, normal, peak_gigabytes, run_python

METHODS = ["velocity", "jacobian", "project", "tangent_projector", "uncertainty"]


def test_first_and_second_derivatives(small):
    y = (normal(4, 2) * 2).requires_grad_()
    assert gradcheck(small.velocity, y, check_forward_ad=True)
    assert gradgradcheck(small.velocity, y)


def test_derivatives_in_a_batch_large_enough_to_be_fused(clean, held_out):
    def curvature(points):
        y = points.clone().requires_grad_()
        (slope,) = torch.autograd.grad(clean.velocity(y).square().sum(), y, create_graph=True)
        return slope, torch.autograd.grad(slope.square().sum(), y)[0]

    for fused, plain in zip(
        curvature(held_out.points), curvature(held_out.points[:5]), strict=True
    ):
        assert_close(fused[:5], plain, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("spread", [0.0, 1.0, 5.0])
def test_jacobian_agrees_with_autograd(noisy, held_out, spread):
    y = held_out.points[:200] + spread * normal(200, 3)
    assert_close(noisy.jacobian(y), torch.vmap(torch.func.jacrev(noisy.velocity))(y))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_shapes_and_dtypes(small, method, shape, dtype):
    out = getattr(small, method)(normal(*shape, 2).to(dtype))
    assert out.shape == (*shape, 2) + (2,) * (method in ("jacobian", "tangent_projector"))
    assert out.dtype == dtype


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_finite_a_million_radii_away(clean, method, dtype):
    field = copy.deepcopy(clean).to(dtype)
    assert getattr(field, method)((3e6 * normal(500, 3)).to(dtype)).isfinite().all()


def test_float32_and_autocast_keep_the_accuracy(clean, held_out):
    field, y = copy.deepcopy(clean).float(), held_out.points.float()
    assert error(field, y, held_out.velocities) < 1e-8
    with torch.autocast("cpu", torch.bfloat16):
        cast = field(0.0, y)
    assert torch.equal(cast, field(0.0, y))


def test_evaluation_changes_no_state_and_builds_no_graph(small):
    before = pickle.dumps(sorted(vars(small))), copy.deepcopy(small.state_dict())
    assert not small.velocity(normal(3, 2).float()).requires_grad
    assert pickle.dumps(sorted(vars(small))) == before[0]
    assert_close(small.state_dict(), before[1], rtol=0, atol=0)
    assert not list(small.parameters())


def test_memory_does_not_grow_as_batch_times_landmarks():
    code = """
from torchsec import SECVectorField, datasets
torus = datasets.Torus()
field = SECVectorField(n_landmarks=600, bandwidth=0.5).fit(*torus.sample(1500))
y = torus.sample(500_000).points.requires_grad_()
field.velocity(y).sum().backward()
"""
    # The weights alone would take 2.4 GB.
    assert peak_gigabytes(code)[1] < 1.2


def test_copies_are_equal_and_independent(small):
    y = normal(5, 2)
    expected = small.velocity(y)
    for other in (copy.deepcopy(small), pickle.loads(pickle.dumps(small))):
        assert torch.equal(other.velocity(y), expected)
        assert other.report == small.report
        other.float()
    assert torch.equal(small.velocity(y), expected)


def test_vmap(clean, held_out):
    y = held_out.points.view(6, 500, 3)
    assert_close(torch.vmap(clean.velocity)(y), clean.velocity(y))


@pytest.mark.parametrize("trainable", [False, True])
def test_compile_without_graph_breaks(trainable):
    field = SECVectorField(trainable=trainable).fit(*CIRCLE.sample(200))
    compiled = torch.compile(
        field, fullgraph=True, backend="aot_eager" if trainable else "inductor"
    )
    y = CIRCLE.sample(7, seed=1).points.requires_grad_()
    results = [f(torch.tensor(0.0), y) for f in (compiled, field)]
    assert_close(*results)
    assert_close(*(torch.autograd.grad(out.sum(), y) for out in results))


def test_export_with_a_free_batch_size(clean, held_out):
    t, y = torch.tensor(0.0), held_out.points
    shapes = (None, {0: torch.export.Dim("batch")})
    program = torch.export.export(clean, (t, y[:4]), dynamic_shapes=shapes)
    assert_close(program.module()(t, y), clean(t, y))


@pytest.mark.parametrize("trainable", [False, True])
def test_a_field_fitted_in_inference_mode_can_be_differentiated(trainable):
    with torch.inference_mode():
        field = SECVectorField(trainable=trainable).fit(*CIRCLE.sample(100))
    y = CIRCLE.sample(3).points.requires_grad_()
    field.velocity(y).sum().backward()
    assert_close(y.grad, field.jacobian(y).sum(1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("batch", [3, 5000])
def test_evaluation_on_the_meta_device_needs_no_values(small, method, batch):
    assert getattr(small.to("meta"), method)(torch.empty(batch, 2, device="meta")).is_meta


@pytest.mark.parametrize("regression", [None, Galerkin()])
def test_a_default_device_changes_no_fit(regression):
    train = (
        SPHERE.sample(800, noise=0.05, point_noise=0.01)
        if regression is None
        else CIRCLE.sample(200, grid=True)
    )
    expected = SECVectorField(regression=regression).fit(*train)
    with torch.device("meta"):
        field = SECVectorField(regression=regression).fit(*train)
    assert_close(field.state_dict(), expected.state_dict(), rtol=0, atol=0)


def test_import_is_light():
    code = "import sys, torchsec; print({'lightning', 'matplotlib', 'pooch'} & set(sys.modules))"
    assert run_python("-c", code, cwd=ROOT).strip() == "set()"
