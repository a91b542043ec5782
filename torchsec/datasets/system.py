"""What every built-in system can do."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from torchsec.support.errors import check_count, check_positive, require_memory


class Arrows(NamedTuple):
    """Points with the velocities at them. It unpacks into a fit: `field.fit(*arrows)`.

    Attributes:
        points: (N, d).
        velocities: (N, d), in the points' units per unit of time.
    """

    points: Tensor
    velocities: Tensor


class System(ABC):
    """A flow whose field and manifold are known. Use one to score a model against the truth.

    Attributes:
        dim: The columns of a state, d.
        manifold_dim: The dimension of the set that its samples lie on.
    """

    dim: ClassVar[int]
    manifold_dim: ClassVar[int]

    @abstractmethod
    def velocity(self, y: Tensor) -> Tensor:
        """The true field.

        Args:
            y: States, (..., d).

        Returns:
            Velocities, (..., d).
        """

    @abstractmethod
    def _random(self, n: int, random: np.random.Generator) -> Tensor: ...

    @abstractmethod
    def _grid(self, n: int) -> Tensor: ...

    def __call__(self, t: Any, y: Tensor) -> Tensor:
        """The true field, as a solver calls it.

        Args:
            t: The time, which plays no part.
            y: States, (..., d).

        Returns:
            Velocities, (..., d).
        """
        return self.velocity(y)

    def distance(self, y: Tensor) -> Tensor:
        """The distance from the manifold, for measuring drift.

        Args:
            y: States, (..., d).

        Returns:
            (...,). It is zero for a system that fills its space.
        """
        return 0 * y.sum(-1).abs()

    def sample(
        self,
        n: int,
        *,
        grid: bool = False,
        noise: float = 0.0,
        point_noise: float = 0.0,
        seed: int = 0,
    ) -> Arrows:
        """Draw training or test data.

        Args:
            n: How many points.
            grid: Space them regularly, and not at random.
            noise: The standard deviation of normal noise on the velocities, as a fraction of their
                components' root mean square.
            point_noise: That of normal noise on the points, in their units. The velocities are
                those at the true points.
            seed: Draws the points and the noise.

        Returns:
            Points and velocities, both (n, d) in float64.

        Raises:
            ValueError: If a number is out of range, or a grid on a surface needs n to be a square.
            TooLargeError: If the sample would pass the memory limit.
        """
        n, random = check_count("n", n), np.random.default_rng(seed)
        noise = check_positive("noise", noise, or_zero=True)
        point_noise = check_positive("point_noise", point_noise, or_zero=True)
        require_memory(8 * n * self.dim, f"A sample of {n:,} points", "Lower n")
        points = self._grid(n) if grid else self._random(n, random)
        velocities = self.velocity(points)
        if noise:
            deviation = noise * velocities.square().mean().sqrt()
            velocities += deviation * torch.from_numpy(random.standard_normal(points.shape))
        if point_noise:
            points = points + point_noise * torch.from_numpy(random.standard_normal(points.shape))
        return Arrows(points, velocities)

    def orbit(self, y0: Any, times: Any) -> Tensor:
        """The true flow, by an eighth-order Runge-Kutta method at a relative tolerance of 1e-11.

        Args:
            y0: Starts, (..., d), which stand at the first of the times.
            times: (T,), two or more in order.

        Returns:
            (T, ..., d) in float64, laid out as `odeint` does.

        Raises:
            ValueError: If a shape is wrong, or the solver fails.
        """
        start = torch.as_tensor(y0, dtype=torch.float64, device="cpu").detach()
        at = torch.as_tensor(times, dtype=torch.float64, device="cpu").numpy()
        if start.shape[-1:] != (self.dim,) or at.ndim != 1 or len(at) < 2:
            raise ValueError(
                f"y0 must have shape (..., {self.dim}) and times (T,) with T >= 2, got "
                f"{tuple(start.shape)} and {at.shape}."
            )

        def rates(_: float, flat: np.ndarray) -> np.ndarray:
            return self.velocity(torch.from_numpy(flat).view(start.shape)).numpy().ravel()

        flat = start.flatten().numpy()
        solved = solve_ivp(rates, at[[0, -1]], flat, "DOP853", at, rtol=1e-11, atol=1e-12)
        if not solved.success:
            raise ValueError(f"The true flow could not be followed from y0: {solved.message}")
        return torch.from_numpy(solved.y.T.copy()).view(len(at), *start.shape)


def square_grid(n: int) -> Tensor:
    """(n, 2) points that tile the unit square, without its far edges."""
    side = round(n**0.5)
    if side**2 != n:
        raise ValueError(f"n must be a square for this grid, such as {side**2}, got {n}.")
    ticks = torch.arange(side, dtype=torch.float64, device="cpu") / side
    return torch.cartesian_prod(ticks, ticks)
