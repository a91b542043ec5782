"""The numbers that evaluation needs beside the tensors."""

from dataclasses import dataclass

# Beyond the data's reach, orbits come back at this many bandwidths per characteristic time.
RETURN_RATE = 2.0


@dataclass(frozen=True)
class Rates:
    attraction: float
    recall: float  # the rate of return from beyond the data's reach; 0 turns that off
    speed: float  # the arrows' root mean square length, in the scaled columns
    normal_share: float = 1.0  # the posterior variance across the manifold over that along it
    restoring: float | None = None  # the pull to the invariants, or None if it is not held to them

    @classmethod
    def choose(
        cls, fixed: float | None, chosen: float, speed: float, bandwidth: float, share: float = 1.0
    ) -> "Rates":
        if fixed == 0:
            return cls(0.0, 0.0, speed, share)
        attraction = chosen if fixed is None else fixed
        return cls(attraction, max(attraction, RETURN_RATE * speed / bandwidth), speed, share)
