"""Every kind of field compiles whole, and exports with a free batch size."""

import copy

import pytest
import torch

from torchsec import metrics


def module_of(case):
    """A float32 module f(t, y), and states for it."""
    field, y, _, u = case
    field = copy.deepcopy(field).float()
    return (field if u is None else field.driven(u[0].float())), y.float()


@pytest.mark.parametrize("name", ["trend", "trainable", "driven", "apart"])
def test_compiled_whole_under_autocast(fits, name):
    (module, y), t = module_of(fits[name]), torch.tensor(0.0)
    torch.compiler.reset()
    with torch.autocast("cpu", torch.bfloat16):
        found = torch.compile(module, fullgraph=True, backend="eager")(t, y)
    assert found.dtype == torch.float32
    assert metrics.nmse(found, module(t, y)) < 1e-7


@pytest.mark.parametrize("name", ["trend", "driven"])
def test_exported_with_a_free_batch_size(fits, name):
    (module, y), t = module_of(fits[name]), torch.tensor(0.0)
    shapes = (None, {0: torch.export.Dim("batch")})
    program = torch.export.export(module, (t, y[:4]), dynamic_shapes=shapes)
    assert metrics.nmse(program.module()(t, y), module(t, y)) < 1e-7
