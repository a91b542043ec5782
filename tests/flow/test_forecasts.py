"""A forecast's work is bounded, and it takes the path that can serve it."""

import _thread
import copy
import io
import re
import shutil
import signal
import sys

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

from torchsec import SECVectorField, datasets
from torchsec.flow.compiled import Integrator
from torchsec.support import progress
from torchsec.support.errors import TooLargeError

from helpers import ROOT, run_python, tensor

START, TIMES = [1.0, 0.0], np.linspace(0, 1.5, 4)


def turned(angles):
    return np.stack([np.cos(angles), np.sin(angles)], -1)


@pytest.fixture(scope="module")
def template():
    """A rotation at one radian in unit time."""
    field = SECVectorField(n_landmarks=24, bandwidth=0.5, trainable=True)
    return field.fit(*datasets.Circle("v1").sample(200)).requires_grad_(False)


@pytest.fixture
def field(template):
    return copy.deepcopy(template)


@pytest.mark.parametrize("gradient", [False, True])
def test_an_endless_span_is_refused_with_its_cause(field, gradient):
    with pytest.raises(ValueError, match="characteristic times.* check the unit of times"):
        field.forecast(tensor(START).requires_grad_(gradient), [0, 1e12])


@pytest.mark.parametrize(
    "make",
    [range, lambda n: torch.zeros(1).expand(n), lambda n: np.broadcast_to(0.0, n)],
    ids=["range", "tensor", "array"],
)
def test_too_many_times_are_refused_before_they_are_copied(field, make):
    with pytest.raises(TooLargeError, match="Ask for fewer times"):
        field.forecast(START, make(10**9))


@pytest.mark.parametrize(("gradient", "duration"), [(False, 2e6), (True, 3e3)])
def test_a_long_forecast_shows_progress_and_hears_ctrl_c(field, monkeypatch, gradient, duration):
    shown = []
    if gradient:  # the hook sends it to torchdiffeq
        field.register_forward_pre_hook(lambda *_: None)

    class Screen(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if found := re.search(r"forecast.* ([1-9]\d*)/1000", text):
                shown.append(int(found[1]))
                if len(shown) == 1:
                    _thread.interrupt_main()

    monkeypatch.setattr(sys, "stderr", Screen())
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    # A shell's background job starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            field.forecast(tensor(START).requires_grad_(gradient), [0, duration])
    finally:
        signal.signal(signal.SIGINT, before)
    assert max(shown) < 900


def test_numba_loads_at_the_first_forecast_and_needs_no_writable_folder(tmp_path):
    shutil.copytree(ROOT / "torchsec", tmp_path / "torchsec", ignore=lambda *_: ["__pycache__"])
    # A file in each cache folder's place bars even the superuser.
    (blocked := tmp_path / "torchsec" / "flow" / "__pycache__").touch()
    code = """
import sys
from torchsec import SECVectorField, analysis, datasets
field = SECVectorField().fit(*datasets.Circle("v1").sample(200))
assert "numba" not in sys.modules
print(*field.forecast([1.0, 0.0], [0, 1])[1].tolist())
assert sys.modules["torchsec.flow.kernels"].advance.stats.cache_misses
"""
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    printed = run_python("-c", code, cwd=tmp_path, NUMBA_OPT="0", **homes)
    assert list(map(float, printed.split())) == pytest.approx(turned(1), abs=1e-3)


def test_a_plain_forecast_is_compiled_and_sees_trained_coefficients(field, monkeypatch):
    monkeypatch.setattr("torchsec.forecasting.integration.odeint", None)
    assert field.forecast(START, TIMES) == pytest.approx(turned(TIMES), abs=1e-3)
    field.requires_grad_()
    with torch.no_grad():
        field.coefficients *= 2
        assert field.forecast(START, TIMES) == pytest.approx(turned(2 * TIMES), abs=1e-3)


def test_gradients_are_the_compiled_path_s_differences(field):
    start, along = tensor(START), tensor([0, 1])

    def end(y):
        return field.forecast(y, TIMES)[-1]

    slope = (end(start + 1e-3 * along) - end(start - 1e-3 * along)) / 2e-3
    backward = torch.autograd.functional.jacobian(end, start) @ along
    assert backward == pytest.approx(slope, abs=1e-3)
    # torchdiffeq has no forward mode. It says so, where the compiled path would drop the tangent.
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward mode"):
        end(forward_ad.make_dual(start, along))

    compiled, trained = end(start), field.requires_grad_().forecast(start, TIMES)[-1]
    assert trained.detach() == pytest.approx(compiled, abs=1e-5)
    trained[0].backward()
    # Scaling the coefficients scales the speed, and d cos(s t) / ds = -t sin(t) at s = 1.
    rate = (field.coefficients.grad * field.coefficients).sum().item()
    assert rate == pytest.approx(-1.5 * np.sin(1.5), abs=1e-2)


@pytest.mark.parametrize("change", ["hook", "pre-hook", "forward", "velocity"])
def test_hooks_and_subclasses_move_the_forecast(field, monkeypatch, change):
    expected = field.forecast(START, 2 * TIMES)
    monkeypatch.setattr(Integrator, "follow", None)
    if change == "hook":
        field.register_forward_hook(lambda module, arguments, out: 2 * out)
    elif change == "pre-hook":
        field.register_forward_pre_hook(lambda module, arguments: (0, tensor(START)))
        expected = tensor(START) + tensor(TIMES)[:, None] * field.velocity(tensor(START))
    else:
        method = getattr(SECVectorField, change)
        field.__class__ = type("Twice", (SECVectorField,), {change: lambda *x: 2 * method(*x)})
    assert field.forecast(START, TIMES) == pytest.approx(expected, abs=1e-5)
