"""A failure here means that a library has moved a private hook: mend support/private.py."""

import importlib
import runpy
import sys

import numba
import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

from torchsec.support import private


@pytest.mark.parametrize("hook", private.HOOKS)
def test_a_hook_is_where_it_was(hook):
    module, _, path = hook.partition(":")
    try:
        found = importlib.import_module(module)
        for name in path.split("."):
            found = getattr(found, name.removesuffix("()"))
            found = found() if name.endswith("()") else found
    except (ImportError, AttributeError) as error:
        pytest.fail(f"{hook} has moved ({error}). It is needed by {private.HOOKS[hook]}.")


def test_the_file_imports_no_library(monkeypatch):
    for name in ("torch", "lightning", "jsonargparse", "numba"):
        monkeypatch.setitem(sys.modules, name, None)
    assert runpy.run_path(private.__file__)["HOOKS"] == private.HOOKS


def test_transforms_are_seen():
    def seen(x):
        return x * private.transforms_active()

    assert not private.transforms_active()
    assert torch.vmap(seen)(torch.ones(1)) == 1
    assert torch.func.grad(seen)(torch.ones(())) == 1
    with forward_ad.dual_level():
        assert private.transforms_active()


def test_a_subclass_can_give_plain_tensors():
    class Marked(torch.Tensor):
        __torch_function__ = private.plain_torch_function()

    assert type(torch.ones(1).as_subclass(Marked) + 1) is torch.Tensor


def test_a_function_is_marked_constant_as_torch_marks_it():
    ours = private.constant_when_compiled(lambda: 1)
    assert vars(ours) == vars(torch.compiler.assume_constant_result(lambda: 1))


def test_numba_compiles_without_its_runtime():
    with pytest.raises(Exception, match="NRT"):  # only the runtime can allocate
        numba.njit(**private.NO_NUMBA_RUNTIME)(lambda: np.empty(1))()
