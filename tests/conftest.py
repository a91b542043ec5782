import os

import pytest
import torch
from hypothesis import settings

from torchsec import SECVectorField

from helpers import CIRCLE, ROOT, TORUS

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("quick", max_examples=8, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
if "PYTEST_XDIST_WORKER" in os.environ:
    # Workers, and the programs that they start, share the cores.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file stays with one worker, to share its fits. Scripts go last, to whichever is free."""
    for item in items:
        if item.path.stem not in ("test_examples", "test_project"):
            item.add_marker(pytest.mark.xdist_group(str(item.path.relative_to(ROOT))))


@pytest.fixture(scope="session")
def clean():
    """The default fit of the Stepanoff flow. Copy it before changing it."""
    return SECVectorField().fit(*TORUS.sample(4000))


@pytest.fixture(scope="session")
def noisy():
    return SECVectorField().fit(*TORUS.sample(4000, noise=0.1))


@pytest.fixture(scope="session")
def held_out():
    return TORUS.sample(3000, seed=100)


@pytest.fixture
def small():
    """A quick fit on the circle, free to change."""
    return SECVectorField(n_landmarks=24, bandwidth=0.5).fit(*CIRCLE.sample(200))
