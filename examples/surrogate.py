"""Build a surrogate of a simulator from a few noisy arrows and its exact Jacobians."""

import argparse

import torch

from torchsec import SECVectorField, analysis, datasets, metrics

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a tenth of the orbit")
duration = 20 if parser.parse_args().quick else 200

simulator = datasets.Lorenz()
points, velocities = simulator.sample(500, noise=0.05)
jacobians = torch.vmap(torch.func.jacrev(simulator.velocity))(points)
test = simulator.sample(1000, seed=1)

print("The true exponents add up to -13.67")
for name, known in (("Arrows alone", None), ("With Jacobians", jacobians)):
    field = SECVectorField().fit(points, velocities, jacobians=known)
    exponents = analysis.lyapunov_spectrum(field, points[0], duration)
    error = metrics.nmse(field.velocity(test.points), test.velocities)
    listed = ", ".join(f"{x:.2f}" for x in exponents.tolist())
    print(
        f"{name}: sum {float(exponents.sum()):.2f} of {listed}; NMSE of held-out arrows {error:.1e}"
    )
