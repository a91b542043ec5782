import pytest
import torch
from functorch.compile import make_boxed_func
from torch._dynamo.backends.common import aot_autograd
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torchsec.geometry import attention

from helpers import normal


@pytest.fixture(autouse=True)
def always_fused(monkeypatch):
    monkeypatch.setattr(attention, "PLAIN_WEIGHTS", 0)


def inputs(d=3, k=4):
    shapes = ((5, d), (d, 7), (7,), (7, k))
    return [normal(*shape, seed=seed).requires_grad_() for seed, shape in enumerate(shapes)]


def literal(queries, keys, bias, values):
    weights = (queries @ keys + bias).exp()
    return weights @ values / weights.sum(-1, keepdim=True)


@pytest.mark.parametrize(("d", "k"), [(3, 4), (8, 16), (2, 40), (40, 30)])
def test_values_and_jacobian_match_the_formula(d, k):
    arguments = inputs(d, k)
    assert_close(attention.attend(*arguments), literal(*arguments))
    expected = torch.vmap(torch.func.jacrev(literal), (0, None, None, None))(*arguments)
    assert_close(attention.attend_with_jacobian(*arguments)[1], expected)


def test_derivatives_of_the_fused_path():
    assert gradcheck(attention.attend, inputs(), check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(attention.attend, inputs())


@pytest.mark.parametrize("mapped", range(4))
def test_vmap_over_any_input(mapped):
    arguments = inputs()
    arguments[mapped] = torch.stack([arguments[mapped], 2 * arguments[mapped]])
    dims = tuple(0 if k == mapped else None for k in range(4))
    assert_close(*(torch.vmap(f, dims)(*arguments) for f in (attention.attend, literal)))


def test_compiled_without_a_fused_kernel_it_holds_no_batch_by_landmarks(monkeypatch):
    """As on CUDA in float64, and on MPS."""
    monkeypatch.setattr(attention, "_fusable", lambda _: False)
    shapes = set()

    def record(graph, _):
        shapes.update(
            tuple(getattr(node.meta.get("val"), "shape", ())) for node in graph.graph.nodes
        )
        return make_boxed_func(graph)

    backend = aot_autograd(fw_compiler=record)
    compiled = torch.compile(attention.attend, fullgraph=True, backend=backend, dynamic=False)
    arguments = inputs()
    arguments[1].requires_grad_(False)
    results = [f(*arguments) for f in (compiled, literal)]
    assert_close(*results)
    leaves = [x for x in arguments if x.requires_grad]
    assert_close(*(torch.autograd.grad(out.square().sum(), leaves) for out in results))
    assert (5, 4) in {shape[-2:] for shape in shapes}
    assert (5, 7) not in {shape[-2:] for shape in shapes}
