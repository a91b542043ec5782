"""Whether float32 can hold a field.

It cannot if the table's entries cancel by more than about seven digits, or if parts of the data lie
hundreds of bandwidths apart.
"""

import math
import warnings

import torch

from torchsec.flow.flow import Flow
from torchsec.flow.rates import Rates
from torchsec.report import FitReport
from torchsec.support.errors import FitWarning
from torchsec.tensors.arrays import has_float64, plain_tensors

# Rounding may add this NMSE, a quarter of the 1e-6 that float32 fields are held to,
HARMLESS = 2.5e-7
# or this share of the validation NMSE. That includes the noise, so the true error may be far less.
SHARE = 0.01
N_PROBES = 256


def rounding_nmse(flow: Flow, rates: Rates) -> float:
    """What float32 adds to a float64 flow's error at its landmarks."""
    with plain_tensors(flow.table.device):
        rows = (flow.offsets[:: math.ceil(len(flow.offsets) / N_PROBES)] + flow.centre).float()
        inputs = None
        if flow.terms is not None and flow.terms.n_inputs:
            # Off their centre, where the inputs' own blocks of the table count.
            inputs = (flow.terms.input_centre + flow.terms.input_units).expand(len(rows), -1)
        exact = flow.velocity(rows.double(), inputs)
        errors = flow.to(rows).velocity(rows, inputs) - exact
        # `gate` weighs the columns as the fit did.
        sizes = [float((x.square() @ flow.gate).mean()) for x in (errors, exact)]
    return sizes[0] / sizes[1] if rates.speed and sizes[1] else 0.0


def state_dtype(
    flow: Flow, rates: Rates, report: FitReport | None, device: torch.device
) -> torch.dtype:
    """The narrowest dtype for a float64 flow on this device."""
    added, known = rounding_nmse(flow, rates), report and report.validation_nmse
    if added <= max(HARMLESS, SHARE * (known or 0.0)):
        return torch.float32
    if has_float64(device):
        return torch.float64
    warnings.warn(
        f"Rounding this field to float32 adds {added:.2g} to its NMSE, and {device.type} has no "
        "float64. Keep it on the CPU, or fit it with a smaller bandwidth or fewer eigenpairs.",
        FitWarning,
        stacklevel=2,
    )
    return torch.float32
