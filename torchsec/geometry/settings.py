"""The settings of a basis, and rules of thumb for those that are left out."""

from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

from torchsec.geometry.dimension import estimate_dimension
from torchsec.geometry.landmarks import Landmarks, default_bandwidth
from torchsec.geometry.spectrum import BALANCING_STEPS, Spectrum, check_size, diffusion_maps
from torchsec.support.errors import check_count, check_positive

DEFAULT_LANDMARKS = 512


@dataclass(frozen=True)
class BasisSettings:
    """What the user fixed; None is chosen from the data."""

    bandwidth: float | None = None
    manifold_dim: int | None = None
    n_landmarks: int | Literal["all"] | None = None
    n_eigenpairs: int | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {}
        if self.bandwidth is not None:
            checked["bandwidth"] = check_positive("bandwidth", self.bandwidth)
        if isinstance(self.n_landmarks, str) and self.n_landmarks != "all":
            raise ValueError(f'n_landmarks must be an integer or "all", got {self.n_landmarks!r}.')
        for name, minimum in (("manifold_dim", 1), ("n_landmarks", 3), ("n_eigenpairs", 2)):
            value = getattr(self, name)
            if value is not None and (name, value) != ("n_landmarks", "all"):
                checked[name] = check_count(name, value, minimum)
        vars(self).update(checked)
        if isinstance(self.n_landmarks, int):
            self._check_eigenpairs(self.n_landmarks, "n_landmarks")

    def _check_eigenpairs(self, limit: int, what: str) -> None:
        if (self.n_eigenpairs or 0) > limit:
            raise ValueError(
                f"n_eigenpairs={self.n_eigenpairs} is more than {what}, {limit}. Lower it."
            )

    def check(self, n_points: int, n_columns: int) -> None:
        if (self.manifold_dim or 0) > n_columns:
            raise ValueError(
                f"manifold_dim={self.manifold_dim} is more than the points' {n_columns} columns. "
                "Lower it, or leave it out."
            )
        if isinstance(self.n_landmarks, int) and self.n_landmarks > n_points:
            raise ValueError(
                f"n_landmarks={self.n_landmarks} is more than the {n_points} points. "
                'Lower it, or pass "all".'
            )
        self._check_eigenpairs(n_points, "the number of points")
        count = n_points if self.n_landmarks == "all" else self.n_landmarks
        check_size(max(count or 0, self.n_eigenpairs or 0), self.n_eigenpairs)


def plain_spectrum(
    points: Tensor, settings: BasisSettings, balancing: int = BALANCING_STEPS
) -> tuple[Spectrum, int]:
    """Eigenpairs and dimension, with rules of thumb for the settings that are left out."""
    source = Landmarks(points)
    dimension = settings.manifold_dim or estimate_dimension(source)
    if settings.n_landmarks != "all":
        wanted = settings.n_landmarks or max(DEFAULT_LANDMARKS, 2 * (settings.n_eigenpairs or 0))
        points = source.take(wanted)
    bandwidth = settings.bandwidth or default_bandwidth(points, dimension)
    spectrum = diffusion_maps(points, bandwidth, settings.n_eigenpairs, balancing)
    spectrum.require(settings.n_eigenpairs)
    return spectrum, dimension
