"""Redraw the result figures of the paper's numerical examples, from fits at its parameters."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from torchdiffeq import odeint

from torchsec import analysis, datasets, plot

from paper import CONFIGS, Experiment, experiments

OUTPUT = Path("out/paper")
TITLES = {
    "circle_v1": "Rotation, $V_1$",
    "circle_v2": "Connecting arc, $V_2$",
    "circle_v3": "Variable speed, $V_3$",
    "torus_rational": "Rational rotation, $V_1$",
    "torus_irrational": "Irrational rotation, $V_2$",
    "torus_stepanoff": "Stepanoff flow, $V_3$",
}
STARTS = {"circle_v2": [4.1], "torus_stepanoff": [math.pi + 0.3, math.pi + 0.5]}


def panels(name: str, rows: int, columns: int, size: Any, solid: bool = False) -> Iterator[Any]:
    """The figure's axes, row by row. It is saved after the last."""
    options = {"projection": "3d"} if solid else {}
    figure, axes = plt.subplots(
        rows, columns, figsize=size, layout="constrained", subplot_kw=options
    )
    yield from axes.flat
    figure.savefig(OUTPUT / f"{name}.png", dpi=100)
    plt.close(figure)
    print(f"Saved {OUTPUT / name}.png", flush=True)


def shade(ax: Any, torus: datasets.Torus) -> None:
    ticks = torch.linspace(0, math.tau, 49)
    surface = torus.embed(torch.cartesian_prod(ticks, ticks).view(49, 49, 2))
    ax.plot_surface(*surface.permute(2, 0, 1).numpy(), color="0.9", alpha=0.15, lw=0)
    ax.set_axis_off()
    ax.set_box_aspect(ax.get_box_aspect(), zoom=1.35)


def draw_shared(shape: str, runs: list[Experiment], systems: list[Any], quick: bool) -> None:
    """The arrows, orbits and time series, which both manifolds have."""
    solid, titles = shape == "torus", [TITLES[run.name] for run in runs]
    times = torch.linspace(0, 10 if solid else 20, 2001, dtype=torch.float64)[
        : 100 if quick else None
    ]
    starts = [
        system.embed(times.new_tensor(STARTS.get(run.name, [0.0] * system.manifold_dim)))
        for run, system in zip(runs, systems, strict=True)
    ]
    true = [system.orbit(start, times) for system, start in zip(systems, starts, strict=True)]
    ours = [odeint(run.field, y0, times, rtol=1e-6) for run, y0 in zip(runs, starts, strict=True)]
    size = (12, 6.4 if solid else 7.6)
    for k, ax in enumerate(panels(f"{shape}_arrows", 2, 3, size, solid)):
        learned, k = divmod(k, 3)
        field = runs[k].field if learned else systems[k]
        plot.arrows(field, runs[k].arrows.points, count=300 if solid else 32, ax=ax)
        ax.set_title(f"{titles[k]}: {'SEC' if learned else 'true'}")
        if solid:
            shade(ax, systems[k])
    for k, ax in enumerate(panels(f"{shape}_orbits", 2, 3, size, solid)):
        learned, k = divmod(k, 3)
        plot.orbits((ours if learned else true)[k], ax=ax)
        ax.set_title(f"{titles[k]}: {'SEC' if learned else 'true'}")
        if solid:
            ax.set(xlim=(-2.3, 2.3), ylim=(-2.3, 2.3), zlim=(-0.7, 0.7), box_aspect=(4.6, 4.6, 1.4))
            shade(ax, systems[k])
        else:
            ax.add_patch(plt.Circle((0, 0), 1, fill=False, color="0.85", ls=":", zorder=0))
            ax.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
    for k, ax in enumerate(panels(f"{shape}_time_series", 3, 1, (11, 7))):
        plot.time_series(times, ours[k], true[k], ax=ax).set_title(titles[k])


def draw_surroundings(runs: list[Experiment]) -> None:
    for k, ax in enumerate(panels("circle_surroundings", 1, 3, (14, 4.2))):
        plot.surroundings(runs[k].field, extent=5, count=22, ax=ax).set_title(TITLES[runs[k].name])
        for x, y in analysis.fixed_points(runs[k].field).points.tolist():
            ax.plot([0, 8 * x], [0, 8 * y], color="green", lw=1)


def draw_angles(runs: list[Experiment], systems: list[Any]) -> None:
    """The true and learned components along the two angles."""
    ticks = torch.arange(0.5, 16, dtype=torch.float64) * (math.tau / 16)
    angles = torch.cartesian_prod(ticks, ticks)
    for k, ax in enumerate(panels("torus_angles", 1, 3, (12, 5.2))):
        torus, field = systems[k], runs[k].field

        def rates(_: Any, at: torch.Tensor, torus: Any = torus, field: Any = field) -> torch.Tensor:
            y = torus.embed(at)
            return torch.func.jvp(torus.angles, (y,), (field.velocity(y),))[1]

        plot.arrows(rates, angles, torus.angular_velocity(angles), ax=ax)
        ax.set(xlabel=r"$\theta_1$", ylabel=r"$\theta_2$", title=TITLES[runs[k].name])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a coarser torus, shorter orbits")
    quick = parser.parse_args().quick
    OUTPUT.mkdir(parents=True, exist_ok=True)
    for path in CONFIGS:
        runs = list(experiments(path, quick))
        systems = [datasets.get_system(run.name) for run in runs]
        draw_shared(path.stem, runs, systems, quick)
        if path.stem == "circle":
            draw_surroundings(runs)
        else:
            draw_angles(runs, systems)


if __name__ == "__main__":
    main()
