"""A bifurcation diagram from noisy runs at five values of a parameter.

The Brusselator rests at (1, b), where displacements grow at the rate (b - 2) / 2. So a cycle is
born at b = 2, which is not among the five values.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from torchsec import SECVectorField, analysis

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use fewer runs and a coarser diagram")
n_runs, n_values = (2, 5) if parser.parse_args().quick else (4, 21)
random, step, measured = np.random.default_rng(0), 0.1, [1.55, 1.8, 2.05, 2.3, 2.55]


def orbit(b, start, times):
    def velocity(t, y):
        return [1 - (b + 1) * y[0] + y[0] ** 2 * y[1], b * y[0] - y[0] ** 2 * y[1]]

    return solve_ivp(velocity, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-9).y.T


parameters = np.repeat(measured, n_runs)[:, None]
starts = random.uniform(-0.5, 0.5, (len(parameters), 2)) + np.insert(parameters, 0, 1, axis=1)
clock = step * np.arange(150)
runs = np.stack([orbit(b, y0, clock) for (b,), y0 in zip(parameters, starts, strict=True)])
runs += 0.02 * runs.std((0, 1)) * random.standard_normal(runs.shape)
field = SECVectorField().fit_trajectories(runs, step, inputs=parameters)
print(f"The parameter enters as: {field.report.input_coupling}")

values = np.linspace(1.6, 2.5, n_values)
rests, rates, cycles, true_cycles = [], [], [], []
for b in values:
    system = field.driven(b)
    found = analysis.fixed_points(system)
    inner = (found.points - field.basis.centre).norm(dim=1).argmin()
    rests.append(float(found.points[inner, 0]))
    rates.append(float(found.eigenvalues[inner].real.max()))
    if rates[-1] > 0 and (cycle := analysis.periodic_orbit(system, found.points[inner] + 0.2)):
        cycles.append([b, *cycle.orbit[:, 0].aminmax()])
    if b > 2:
        settled = orbit(b, [1.2, b], np.linspace(580, 600, 2000))[:, 0]
        true_cycles.append([b, settled.min(), settled.max()])
rests, rates, cycles, true_cycles = map(np.array, (rests, rates, cycles, true_cycles))
hopf = np.interp(0, rates, values)
print(f"Hopf point {hopf:.4f} (true: 2)")
print(f"Largest error of a growth rate {np.abs(rates - (values - 2) / 2).max():.4f}")

figure, (diagram, growth) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
diagram.plot(*np.r_[true_cycles[::-1, :2], [[2, 1]], true_cycles[:, ::2]].T, color="0.8", lw=4)
diagram.plot(values, np.ones_like(values), color="0.8", lw=4, label="true")
branch = np.r_[values[values < hopf], hopf], np.r_[hopf, values[values > hopf]]
for part, style, label in zip(branch, ("-", "--"), ("stable rest", "unstable rest"), strict=True):
    diagram.plot(part, np.interp(part, values, rests), style, color="C0", label=label)
diagram.plot(cycles[:, 0].repeat(2), cycles[:, 1:].ravel(), "C1o", ms=4, label="a cycle's ends")
diagram.plot(hopf, np.interp(hopf, values, rests), "C3*", ms=12, label="Hopf point")
diagram.set(xlabel="b", ylabel="x", title="The learned diagram")
diagram.legend(frameon=False)
growth.plot(values, (values - 2) / 2, color="0.8", lw=4, label="true")
growth.plot(values, rates, "o", ms=4, label="learned")
growth.plot(measured, np.zeros(5), "k|", ms=12, label="values that were run")
growth.set(xlabel="b", title="The growth rate at rest")
growth.legend(frameon=False)

Path("out").mkdir(exist_ok=True)
figure.savefig("out/bifurcation.png", dpi=100)
print("Saved out/bifurcation.png")
