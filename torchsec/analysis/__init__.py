"""What a fitted field says about its system: its fixed points, cycles, spectra and topology.

Each call takes an `SECVectorField` or a `ResidualField`; anything else is a `TypeError`. A field
with inputs is analysed at a constant one, `field.driven(u)` with u of shape (k,); one that varies
is a `ValueError`. Below, d is the number of states and m the manifold's dimension. Times and
rates are in the unit of time of the fit, and states are in the field's coordinates.

The work is done in float64 on the CPU. Results come back on the field's device, in its dtype.
"""

from torchsec.analysis.equilibria import FixedPoints, fixed_points
from torchsec.analysis.hodge import HodgeDecomposition, divergence, hodge_decomposition
from torchsec.analysis.hodge_laplacian import HodgeSpectrum, hodge_spectrum
from torchsec.analysis.koopman import KoopmanSpectrum, derivative_along_flow, koopman_spectrum
from torchsec.analysis.lyapunov import LyapunovSpectrum, lyapunov_spectrum
from torchsec.analysis.periodic import PeriodicOrbit, periodic_orbit

__all__ = [
    "FixedPoints",
    "HodgeDecomposition",
    "HodgeSpectrum",
    "KoopmanSpectrum",
    "LyapunovSpectrum",
    "PeriodicOrbit",
    "derivative_along_flow",
    "divergence",
    "fixed_points",
    "hodge_decomposition",
    "hodge_spectrum",
    "koopman_spectrum",
    "lyapunov_spectrum",
    "periodic_orbit",
]
