"""Systems with known flows, and public recordings."""

from torchsec.datasets.public import (
    Actuator,
    DrivenRun,
    Laser,
    Pendulum,
    Silverbox,
    Sunspots,
    Tanks,
    Walking,
    WienerHammerstein,
    Wind,
    load_actuator,
    load_laser,
    load_pendulum,
    load_silverbox,
    load_sunspots,
    load_tanks,
    load_walking,
    load_wiener_hammerstein,
    load_wind,
)
from torchsec.datasets.spaces import Lorenz, RigidBody, VanDerPol
from torchsec.datasets.system import Arrows, System
from torchsec.datasets.tori import Circle, Torus

__all__ = [
    "NAMES",
    "Actuator",
    "Arrows",
    "Circle",
    "DrivenRun",
    "Laser",
    "Lorenz",
    "Pendulum",
    "RigidBody",
    "Silverbox",
    "Sunspots",
    "System",
    "Tanks",
    "Torus",
    "VanDerPol",
    "Walking",
    "WienerHammerstein",
    "Wind",
    "get_system",
    "load_actuator",
    "load_laser",
    "load_pendulum",
    "load_silverbox",
    "load_sunspots",
    "load_tanks",
    "load_walking",
    "load_wiener_hammerstein",
    "load_wind",
]

_SYSTEMS: dict[str, System] = {
    **{f"circle_{flow}": Circle(flow) for flow in Circle.FLOWS},
    **{f"torus_{flow}": Torus(flow) for flow in Torus.FLOWS},
    "rigid_body": RigidBody(),
    "van_der_pol": VanDerPol(),
    "lorenz": Lorenz(),
}
NAMES = tuple(_SYSTEMS)


def get_system(name: str) -> System:
    """A built-in system at its default parameters, by the name that configs use.

    Args:
        name: One of `NAMES`, such as "torus_stepanoff".

    Returns:
        The system.

    Raises:
        ValueError: If there is none of that name. The message lists them.
    """
    if name not in _SYSTEMS:
        raise ValueError(f"There is no system {name!r}. Choose from {', '.join(NAMES)}.")
    return _SYSTEMS[name]
