"""Run every compiled loop once, on a tiny recording."""

import numpy as np
import torch

from torchsec import ConstrainedField, Invariants, SECVectorField

if __name__ == "__main__":
    times = 0.2 * np.arange(60)
    rows = np.exp(-0.1 * times)[:, None] + 0.01 * np.random.default_rng(0).normal(size=(60, 1))
    field = SECVectorField().fit_trajectories(rows, 0.2)
    field.forecast(torch.tensor(rows, requires_grad=True), times).sum().backward()
    ring = torch.tensor(np.c_[np.cos(times), np.sin(times)])
    ConstrainedField(lambda t, y: y, Invariants().fit(ring))(0.0, ring)
