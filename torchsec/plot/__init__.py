"""Pictures of fields, orbits and fits. Each takes an optional `ax`, and returns it.

States with more columns than the axes has are shown by their principal components.
"""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ModuleNotFoundError("torchsec.plot needs matplotlib: pip install matplotlib")

from torchsec.plot.fields import arrows, eigenfunction, spectrum, surroundings
from torchsec.plot.fit import diagnosis
from torchsec.plot.forecasts import forecast
from torchsec.plot.paths import orbits, time_series
from torchsec.plot.wide import frames, space_time

__all__ = [
    "arrows",
    "diagnosis",
    "eigenfunction",
    "forecast",
    "frames",
    "orbits",
    "space_time",
    "spectrum",
    "surroundings",
    "time_series",
]
