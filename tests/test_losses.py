import pytest
import torch

from torchsec import SECVectorField, normal_loss

from helpers import normal


def test_the_normal_loss_sees_a_learned_constraint():
    y, matrix = torch.nn.functional.normalize(normal(400, 5), dim=1), normal(5, 5, seed=1)
    rotation = y @ (matrix - matrix.T)
    prior = SECVectorField().fit(y, rotation)
    assert prior.report.n_constraints == 1
    # On the unit sphere only a y points off it, so the loss is a^2.
    a = torch.tensor(3.0, dtype=y.dtype, requires_grad=True)
    loss = normal_loss(lambda t, y: rotation + a * y, prior, y)
    assert loss.item() == pytest.approx(9)
    assert torch.autograd.grad(loss, a)[0].item() == pytest.approx(6)
