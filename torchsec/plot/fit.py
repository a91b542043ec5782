"""One page on how well a fit went."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch

from torchsec import metrics
from torchsec.analysis.dynamics import Dynamics, Field
from torchsec.fitting.regression.samples import checked_arrows
from torchsec.forecasting.labels import by_name
from torchsec.plot.fields import arrows, names_in, spectrum, velocities_at
from torchsec.plot.view import View, as_numpy, as_text

MAX_POINTS = 4000
N_ORBITS = 8
TIME_SCALES = 20


@torch.no_grad()
def diagnosis(field: Field, points: Any = None, velocities: Any = None, *, ax: Any = None) -> Any:
    """Draw one page on a fit. Use it to see where a field is wrong.

    It shows the report, the arrows, their errors, some orbits and their drift, and the spectrum.

    Args:
        field: A fitted SEC field, a `ResidualField`, or either under a constant input.
        points: Held-out points, (N, d). Without them, error bars stand in for the errors.
        velocities: The true velocities there, (N, d).
        ax: Six 2-D axes; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If only one of `points` and `velocities` is given, or `ax` is not six axes.
    """
    system = Dynamics(field)
    if (points is None) != (velocities is None):
        raise ValueError("Pass both points and velocities, or neither.")
    at, truth, names = system.basis.points.numpy(), None, names_in(field, points)
    if points is not None:
        pair = checked_arrows(by_name(points, names, "points"), velocities)
        at, truth = (as_numpy(x[:: len(x) // MAX_POINTS + 1], "points") for x in pair)
    learned = velocities_at(system.field, at)
    if ax is None:
        ax = plt.subplots(2, 3, figsize=(13, 8), layout="constrained")[1]
    if np.size(ax) != 6:
        raise ValueError(f"ax must be six axes, got {np.size(ax)}.")
    report, shape, errors, paths, drift, modes = np.ravel(ax)

    report.set_axis_off()
    report.text(0.05, 0.97, as_text(system.prior.report), family="monospace", va="top", size=9.5)
    report.set_title("What was chosen")
    arrows(system.field, at, truth, ax=shape).set_title("Arrows")
    if truth is None:
        sizes, title = (system.uncertainty(system.inward(at)) * system.scales).numpy(), "Error bars"
    else:
        sizes, title = learned - truth, f"Errors: NMSE {metrics.nmse(learned, truth):.2g}"
    _draw_sizes(View(at, errors, names), at, np.linalg.norm(sizes, axis=1)).set_title(title)
    _draw_orbits(system, View(at, paths, names), at, drift)
    spectrum(system.field, ax=modes).set_title("Spectrum: one zero for each component")
    return ax


def _draw_sizes(view: View, at: np.ndarray, sizes: np.ndarray) -> Any:
    order = sizes.argsort()
    drawn = view.ax.scatter(*view(at[order]).T, c=sizes[order], s=12, cmap="YlOrRd", vmin=0)
    view.ax.figure.colorbar(drawn, ax=view.ax, shrink=0.7)
    return view.frame()


def _draw_orbits(system: Dynamics, view: View, at: np.ndarray, drift: Any) -> None:
    starts = torch.from_numpy(at[np.linspace(0, len(at) - 1, N_ORBITS).astype(int)])
    times = np.linspace(0, TIME_SCALES * system.time_scale, 401)
    states = system.outward(system.follow(system.inward(starts), times)).transpose(0, 1)
    view.ax.plot(*view(at).T, ".", color="0.85", ms=2)
    for orbit in states.numpy().swapaxes(0, 1):
        view.ax.plot(*view(orbit).T, lw=0.7)
    view.frame().set_title("Orbits")
    if system.constrained or system.basis.tangents.shape[2]:
        gaps, title = (system.prior.project(states) - states).norm(dim=2), "the learned manifold"
    else:
        gaps, title = torch.cdist(states, torch.from_numpy(at)[None]).amin(2), "the nearest point"
    drift.plot(times, gaps, lw=0.7)
    drift.set(xlabel="t", title=f"Their distance from {title}", ylim=(0, None))
