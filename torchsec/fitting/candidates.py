"""What may be tried: a candidate's settings, and its name in words."""

from dataclasses import dataclass

from torchsec.fitting.regression.features import COUPLINGS, Features
from torchsec.flow.hold import Hold
from torchsec.geometry.dimension import linear_rank

DEGREE_NAMES = {1: "linear", 2: "quadratic", 3: "cubic", 4: "quartic", 5: "quintic"}
SPACE_NAMES = {1: "a curve", 2: "a surface"}


@dataclass(frozen=True)
class Candidate:
    """Settings that can be repeated on more data."""

    dimension: int = 0
    n_landmarks: int = 0
    bandwidth: float = 0.0
    degree: int = 0  # of the trend; 0 is none
    kernel: bool = True  # whether the modes take part, or the trend alone
    coupling: str = "linear"  # how any inputs enter
    most_features: int = 0  # 0 is no limit
    deterministic: bool = False  # fitted with no process noise from the first, by its free run

    def extends(self, other: "Candidate") -> bool:
        """Whether it can take over the other's field, and is fitted in the same way."""
        alike = (self.dimension, self.deterministic) == (other.dimension, other.deterministic)
        inputs = COUPLINGS.index(other.coupling) <= COUPLINGS.index(self.coupling)
        trend = 0 < other.degree <= self.degree or (self.kernel and self.degree > 0)
        return alike and inputs and trend


def describe(features: Features, dimension: int, hold: Hold | None = None) -> str:
    """Such as "cubic and 48 modes, on a surface, with 1 conserved quantity"."""
    parts = []
    if features.degree:
        parts.append(DEGREE_NAMES.get(features.degree, f"degree {features.degree}"))
    if features.n_modes > 1 or not parts:
        parts.append(f"{features.n_modes} modes")
    words = [" and ".join(parts)]
    fixed, conserved = (hold.found.n_constraints, hold.found.n_conserved) if hold else (0, 0)
    dimension = min(dimension, len(features.spectrum.centre) - fixed)
    if dimension < linear_rank(features.spectrum.points[:256]):
        place = SPACE_NAMES.get(dimension, f"a manifold of dimension {dimension}")
        words.append(f"{'projected on' if fixed else 'on'} {place}")
    if conserved:
        words.append(f"with {conserved} conserved quantit{'y' if conserved == 1 else 'ies'}")
    if features.coupling:
        words.append(f"with {features.coupling} input coupling")
    return ", ".join(words)
