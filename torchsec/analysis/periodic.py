"""Periodic orbits, by returns to a Poincare section and Newton's method on the return."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicHermiteSpline
from torch import Tensor

from torchsec.analysis.dynamics import AT_REST, Dynamics, Field
from torchsec.geometry.projection import along
from torchsec.support.errors import check_positive, require_memory

# The default search's length, in characteristic times.
SEARCH = 400.0
N_SAMPLES = 257
# A return this close, as a fraction of the loop's size, is worth correcting.
NEAR = 0.03
# Multipliers this close to 1 belong to a family of orbits, along which Newton must not run.
NEUTRAL = 0.01


@dataclass(frozen=True)
class PeriodicOrbit:
    """What `periodic_orbit` found. It is true if that is an orbit; if not, only `reason` is set.

    Attributes:
        period: In the field's unit of time.
        times: (T,) evenly spaced, from 0 to the period.
        orbit: (T, d) the states at those times.
        multipliers: (m,) complex Floquet multipliers, by falling modulus. One of them is 1, and
            the orbit is stable if the others lie inside the unit circle.
        reason: Why no orbit was found, and what to try.
    """

    period: float | None = None
    times: Tensor | None = None
    orbit: Tensor | None = None
    multipliers: Tensor | None = None
    reason: str | None = None

    @property
    def found(self) -> bool:
        """Whether an orbit was found."""
        return self.period is not None

    def __bool__(self) -> bool:
        return self.found


@dataclass(frozen=True)
class _Return:
    time: float
    miss: float  # along the manifold, as a fraction of `size`
    size: float


@torch.no_grad()
def periodic_orbit(
    field: Field, y0: Any, *, max_time: float | None = None, tolerance: float = 3e-4
) -> PeriodicOrbit:
    """Find the periodic orbit that a state lies on or tends to, with its Floquet multipliers.

    Use it for a limit cycle's period and stability. An unstable orbit is found only from close by.

    The orbit is followed until it returns near its start on a Poincare section. Newton's method
    then solves `flow(y, period) = y` (single shooting). The multipliers are the eigenvalues of
    the monodromy matrix `d flow(y, period) / dy` along the manifold.

    Args:
        field: A fitted `SECVectorField` or `ResidualField`, or `field.driven(u)` at a constant u.
        y0: (d,) the start. It is first projected on the manifold.
        max_time: How long to search. By default 400 characteristic times, about 60 periods.
        tolerance: How closely the orbit must close, as a fraction of its size. Raise it for
            noisy data, which turn a family of cycles into slow spirals.

    Returns:
        The orbit, or a false record with the reason.

    Raises:
        ValueError: `y0` is not one finite state, a setting is not positive, or `max_time` needs
            over ten million steps.
        RuntimeError: The orbit diverges, or is too stiff to follow.
        NotFittedError: The field is not fitted.

    Examples:
        >>> from torchsec import SECVectorField, analysis, datasets
        >>> field = SECVectorField().fit(*datasets.Circle("v1").sample(200))
        >>> cycle = analysis.periodic_orbit(field, [1.0, 0.0])  # of d theta / dt = 1
        >>> round(cycle.period, 2)
        6.28
    """
    system, tolerance = Dynamics(field), check_positive("tolerance", tolerance)
    limit = SEARCH * system.time_scale if max_time is None else check_positive("max_time", max_time)
    z, elapsed, closest = system.start(y0), 0.0, np.inf
    for share in (1 / 16, 1 / 16, 1 / 8, 1 / 4, 1 / 2):
        if system.velocity(z).norm() <= AT_REST * system.speed:
            place = ", ".join(f"{x:.4g}" for x in system.outward(z)[:6].tolist())
            return PeriodicOrbit(reason=f"The orbit comes to rest at ({place}).")
        # A short max_time must still leave room for a whole period from y0.
        duration = max(share * limit, min(limit, SEARCH / 16 * system.time_scale))
        returns, end = _returns(system, z, duration)
        closest = min([closest, *(x.miss for x in returns)])
        for near in [x for x in returns if x.miss < NEAR][:2]:
            # A chaotic orbit passes close to many unstable cycles, and tends to none of them.
            guessed = elapsed == 0 and (near is returns[0] or near.miss < NEAR / 10)
            if closed := _close(system, z, near, tolerance, np.inf if guessed else 1 + NEUTRAL):
                return _record(system, *closed)
        z, elapsed = end if system.attracts else system.project(end[None])[0], elapsed + duration
        if elapsed >= limit:
            break
    detail = f"its closest return misses by {closest:.2g} of its size"
    return PeriodicOrbit(
        reason=f"The orbit does not settle on a cycle by t = {elapsed:.4g}: "
        f"{detail if np.isfinite(closest) else 'it never returns'}. If it is still settling, "
        "raise max_time; if the data are noisy, raise tolerance."
    )


def _returns(system: Dynamics, z: Tensor, duration: float) -> tuple[list[_Return], Tensor]:
    """The passes through the plane across the flow at z, and the orbit's last state."""
    # On samples this close, a cubic places a pass to within about 1e-6 of the loop's size.
    count = 4 * duration / system.step
    system.require_few(count, "The search up to max_time")
    require_memory(4 * count * len(z), "The search for a cycle", "Lower max_time")
    times = np.linspace(0, duration, math.ceil(count) + 1)
    states = system.follow(z[None], times)[0]
    gaps, heading = (states - z).numpy(), system.velocity(z).numpy()
    sides, sizes = gaps @ heading, np.maximum.accumulate(np.linalg.norm(gaps, axis=1))
    passes = (sides[:-1] < 0) & (sides[1:] >= 0) & (sizes[:-1] > 1e-3 * system.deviation)
    tangents, found = system.tangents(z[None])[0].numpy(), []
    for k in np.flatnonzero(passes):
        ends, size = slice(k, k + 2), sizes[k]
        path = CubicHermiteSpline(times[ends], gaps[ends], system.velocity(states[ends]).numpy())
        time = times[k + 1]
        for _ in range(3):  # Newton's method, kept between the samples
            rate = max(path(time, 1) @ heading, 1e-300)
            time = np.clip(time - path(time) @ heading / rate, *times[ends])
        gap = path(time)
        # A small drift from the manifold is the fit's error, and does not count as a miss. A
        # large distance means another sheet of the manifold, and does.
        near = np.linalg.norm(gap) < NEAR * size
        found.append(_Return(time, np.linalg.norm(gap @ tangents if near else gap) / size, size))
    return found, states[-1]


def _close(
    system: Dynamics, start: Tensor, near: _Return, tolerance: float, largest: float
) -> tuple[Tensor, float, Tensor] | None:
    """A point of the orbit, its period and its multipliers, which must stay below `largest`."""
    z, period = start, near.time
    for _ in range(10):
        tangents = system.tangents(z[None])[0]
        end, carried = system.carry(z, tangents, period)
        monodromy, miss = tangents.T @ carried, tangents.T @ (end - z)
        heading = tangents.T @ system.velocity(end)
        speed, identity = float(heading.norm()), torch.eye(len(miss), dtype=z.dtype, device="cpu")
        if speed <= AT_REST * system.speed:
            return None
        heading = heading / speed
        across = identity - torch.outer(heading, heading)
        move = -torch.linalg.pinv(across @ (monodromy - identity) @ across, atol=NEUTRAL) @ miss
        lead = float(heading @ (miss + monodromy @ move))
        multipliers = torch.linalg.eigvals(monodromy)
        left = (across @ (miss + monodromy @ move - move)).norm()
        # The first step is far from the orbit, so its estimates get a wide margin.
        if left > 3 * tolerance * near.size or multipliers.abs().max() > 1.5 * largest:
            return None
        if max(float(move.norm()), abs(lead)) < 1e-6 * near.size:
            if miss.norm() > tolerance * near.size or multipliers.abs().max() > largest:
                return None
            # A slowly alternating approach closes first after several periods.
            sooner = [x for x in _returns(system, z, 0.75 * period)[0] if x.miss < tolerance]
            if sooner:
                return _close(system, z, sooner[0], tolerance, largest)
            return z, period, multipliers
        if system.attracts:
            z = end - along(tangents[None], (end - z)[None])[0]
        z, period = z + tangents @ move, period - lead / speed
        if (z - start).norm() > 5 * NEAR * near.size or not 0.7 < period / near.time < 1.4:
            return None
    return None


def _record(system: Dynamics, z: Tensor, period: float, multipliers: Tensor) -> PeriodicOrbit:
    times = np.linspace(0, period, N_SAMPLES)
    orbit = system.outward(system.follow(z[None], times)[0])
    multipliers = multipliers[multipliers.abs().argsort(descending=True)]
    clock, orbit, multipliers = map(system.result, (torch.from_numpy(times), orbit, multipliers))
    return PeriodicOrbit(float(period), clock, orbit, multipliers)
