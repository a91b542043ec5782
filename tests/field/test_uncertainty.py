import torch

from torchsec import SECVectorField

from helpers import TORUS, tensor


def test_intervals_of_95_percent_cover_the_truth(noisy, held_out):
    errors = (noisy.velocity(held_out.points) - held_out.velocities).abs()
    assert 0.88 <= (errors < 1.96 * noisy.uncertainty(held_out.points)).double().mean() <= 0.99


def test_it_grows_away_from_the_manifold(noisy):
    heights = tensor([0, 0.2, 0.5, 1.5])[:, None]
    y = tensor([TORUS.RADIUS, 0, TORUS.TUBE]) + heights * tensor([0, 0, 1])
    sizes = noisy.uncertainty(y).norm(dim=1)
    assert (sizes.diff() > 0).all()
    assert sizes[-1] > 10 * sizes[0]


def test_it_grows_in_a_gap(held_out):
    points, velocities = TORUS.sample(4000, noise=0.1)
    seen = (TORUS.angles(points)[:, 0] - 3).abs() > 0.4
    sizes = SECVectorField().fit(points[seen], velocities[seen]).uncertainty(held_out.points)
    offsets = torch.abs(TORUS.angles(held_out.points)[:, 0] - 3)
    assert sizes[offsets < 0.1].mean() > 3 * sizes[offsets > 1].mean()
