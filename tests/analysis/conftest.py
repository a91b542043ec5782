from functools import cache

import pytest

from torchsec import SECVectorField, datasets


@pytest.fixture(scope="session")
def fitted():
    """The default fit to random samples of a built-in system, by its name."""

    @cache
    def fit(name, noise=0.0):
        count = 1000 if name.startswith("circle") else 4000
        return SECVectorField().fit(*datasets.get_system(name).sample(count, noise=noise))

    return fit
