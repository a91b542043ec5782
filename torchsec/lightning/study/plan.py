"""What a study runs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsec.support.errors import check_count, check_positive


@dataclass
class Plan:
    """What `torchsec compare` runs. In a config, it is the section `compare`.

    Args:
        seeds: How many times the study is repeated, on other samples or another split.
        steps: The most steps of one training run on arrows.
        rollout_steps: The further steps on rollouts, where the data are trajectories.
        residual_share: The residual network's steps, as a fraction of those.
        learning_rates: The rates that each network tries, on the validation split.
        widths: The widths that each of our networks tries.
        depth: Their hidden layers.
        output: The folder for the results. Runs that it holds already are not repeated.
        models: The rows, as a list or by name. Each is sec, neural_ode, residual, held, latent,
            kernel_ridge, last_row, a class path, or a class_path with init_args. From Python it may
            also be a module, a class or a function that makes one. By default, all of ours that
            suit the data.
        n_samples: Numbers of training samples or rows to sweep over.
        noises: Levels of noise on a built-in system's arrows to sweep over.
        latent_steps: The most steps of one run of a model with its own encoder; at most `steps`.
        checks: How many times a training run is validated. By default 20, or at the trainer's
            `val_check_interval`.

    Raises:
        ValueError: If a number is out of range, or a list is empty or repeats a value.
    """

    seeds: int = 3
    steps: int = 10_000
    rollout_steps: int = 500
    residual_share: float = 0.1
    learning_rates: tuple[float, ...] = (3e-3, 1e-2)
    widths: tuple[int, ...] = (128,)
    depth: int = 3
    output: str = "out"
    models: list[Any] | dict[str, Any] | None = None
    n_samples: tuple[int, ...] | None = None
    noises: tuple[float, ...] | None = None
    latent_steps: int = 1000
    checks: int | None = None

    def __post_init__(self) -> None:
        for name in ("seeds", "steps", "depth", "latent_steps"):
            check_count(name, getattr(self, name))
        if self.checks is not None:
            check_count("checks", self.checks)
        check_count("rollout_steps", self.rollout_steps, 0)
        check_positive("residual_share", self.residual_share)
        if not self.output:
            raise ValueError("output is empty. Name a folder for the results.")
        if self.models is not None and not self.models:
            raise ValueError("models is empty. Name one or more, or leave it out.")
        for name in ("learning_rates", "widths", "n_samples", "noises"):
            if (values := getattr(self, name)) is None:
                continue
            if not values or len(set(values)) < len(values):
                raise ValueError(f"{name} needs one or more different values, got {values}.")
            for value in values:
                if name in ("widths", "n_samples"):
                    check_count(f"{name}: each", value)
                else:
                    check_positive(f"{name}: each", value, or_zero=name == "noises")

    def check_output(self) -> None:
        """Make the output folder, so that a bad one fails before the work and not after it."""
        Path(self.output).expanduser().mkdir(parents=True, exist_ok=True)
