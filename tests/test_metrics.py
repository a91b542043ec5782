import math

import pytest

from torchsec import metrics

from helpers import CIRCLE, tensor


def test_arrow_errors():
    assert metrics.nmse([[3, 3]], [[3, 4]]) == pytest.approx(1 / 25)
    assert metrics.r_squared([[3, 3]], [[3, 4]]) == pytest.approx(24 / 25)
    assert metrics.normal_energy([[3, 4]], [[1, 0]]) == pytest.approx(9 / 25)
    with pytest.raises(ValueError, match="shapes"):
        metrics.nmse([[1, 2]], [1, 2])


def test_orbit_errors_count_divergence():
    orbits = tensor([[[1, 0], [0, 1]], [[1, 2], [0, 1]], [[math.nan, 0], [0, 1]]])
    truth = orbits[:1].expand(3, 2, 2)
    assert metrics.orbit_error(orbits, truth).tolist() == [0, 1, math.inf]
    assert metrics.drift(orbits[:2], CIRCLE.distance) == pytest.approx(math.sqrt(5) - 1)
    assert metrics.drift(orbits, CIRCLE.distance) == math.inf
    assert metrics.valid_time(orbits, truth, [10, 11, 13], 0.5).tolist() == [1, 3]
