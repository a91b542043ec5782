"""Fit the paper's systems at its parameters, and print our R^2 beside the published one."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import yaml

from torchsec import Galerkin, SECVectorField, datasets, metrics

CONFIGS = sorted((Path(__file__).parent.parent / "configs" / "paper").glob("*.yaml"))
KEYS = {"n_points", "bandwidth", "n_eigenpairs", "galerkin", "published_r_squared"}
QUICK_POINTS = 40**2


@dataclass(frozen=True)
class Experiment:
    name: str
    field: SECVectorField
    arrows: datasets.Arrows
    published: float


def experiments(path: Path, quick: bool = False) -> Iterator[Experiment]:
    """The fits of one config. Its systems share their points, so they share a basis."""
    config = yaml.safe_load(path.read_bytes())
    if not isinstance(config, dict) or set(config) != KEYS:
        raise ValueError(f"{path} must have exactly the keys {', '.join(sorted(KEYS))}.")
    basis = None
    if quick and config["n_points"] > QUICK_POINTS:
        # The kernel widens as the spacing of the torus's grid does.
        config["bandwidth"] *= (config["n_points"] / QUICK_POINTS) ** 0.5
        config["n_points"] = QUICK_POINTS
        config["n_eigenpairs"] //= 2
        config["galerkin"] = {
            k: n // 2 if k != "cutoff" else n for k, n in config["galerkin"].items()
        }
    for name, published in dict(config["published_r_squared"]).items():
        system = datasets.get_system(name)
        arrows = system.sample(config["n_points"], grid=True)
        field = SECVectorField(
            bandwidth=config["bandwidth"],
            manifold_dim=system.manifold_dim,
            n_eigenpairs=config["n_eigenpairs"],
            regression=Galerkin(**config["galerkin"]),
        )
        basis = field.fit(*arrows, basis=basis).basis
        yield Experiment(name, field, arrows, float(published))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", type=Path, default=CONFIGS)
    parser.add_argument("--quick", action="store_true", help="a coarser torus than the paper's")
    options = parser.parse_args()
    print(f"{'system':<18}{'paper':>10}{'ours':>10}{'ours, off the grid':>20}")
    try:
        for run in (run for path in options.configs for run in experiments(path, options.quick)):
            on, off = (
                metrics.r_squared(run.field.velocity(points), velocities)
                for points, velocities in (run.arrows, datasets.get_system(run.name).sample(5000))
            )
            print(f"{run.name:<18}{run.published:>10.6f}{on:>10.6f}{off:>20.6f}", flush=True)
    except (OSError, TypeError, ValueError, yaml.YAMLError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
