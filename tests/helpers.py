import io
import os
import runpy
import subprocess
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest
import torch
from torchdiffeq import odeint

from torchsec import datasets, metrics

ROOT = Path(__file__).parent.parent
CIRCLE, TORUS, SPHERE = datasets.Circle("v3"), datasets.Torus(), datasets.RigidBody()

needs_data = pytest.mark.skipif(not os.environ.get("TORCHSEC_DATA"), reason="needs TORCHSEC_DATA")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def normal(*shape, seed=0):
    return tensor(np.random.default_rng(seed).standard_normal(shape))


def error(field, points, velocities):
    return metrics.nmse(field.velocity(points), velocities)


@torch.no_grad()
def drift(field, system, duration=100):
    starts = system.sample(16, seed=200).points
    orbits = odeint(field, starts, tensor(np.arange(0, duration + 0.01, 0.02)), method="rk4")
    return metrics.drift(orbits, system.distance)


def run_python(*arguments, cwd=None, **environment):
    """Run a fresh interpreter, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env={**os.environ, **environment},
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_script(path, *arguments, cwd, strict=False):
    """As `run_python`, but in this process, which has done its imports."""
    import matplotlib.pyplot as plt

    with (
        pytest.MonkeyPatch.context() as patch,
        warnings.catch_warnings(),
        torch.random.fork_rng(),
        redirect_stdout(io.StringIO()) as printed,
    ):
        patch.chdir(cwd)
        patch.setattr(sys, "argv", list(map(str, (path, *arguments))))
        patch.syspath_prepend(path.parent)
        warnings.simplefilter("ignore")
        if strict:  # no warning about its own fits
            warnings.filterwarnings("error", "The ", UserWarning, "__main__")
        try:
            runpy.run_path(str(path), run_name="__main__")
        finally:
            plt.close("all")
    return printed.getvalue()


def peak_gigabytes(code, cwd=None):
    """What the code printed, and the peak resident memory of the process that ran it."""
    if not sys.platform.startswith("linux"):
        pytest.skip("reads Linux's memory counters")
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    *lines, peak = run_python("-c", code + report, cwd=cwd).splitlines()
    return lines, int(peak) * 1024 / 1e9
