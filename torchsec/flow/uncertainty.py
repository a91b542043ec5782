"""How far the velocity may be from the truth."""

import torch
from torch import Tensor

from torchsec.flow.flow import Flow
from torchsec.flow.rates import Rates
from torchsec.geometry import manifold
from torchsec.geometry.basis import DiffusionBasis
from torchsec.tensors.arrays import row_chunks

# An input is far outside its training range once it is past an end by this share of the range.
FAR = 0.5


def excess(inputs: Tensor, ends: Tensor) -> Tensor:
    """(B, k): by how many training ranges, `ends` (2, k), inputs are more than far outside."""
    low, high = ends.to(inputs)
    width = (high - low + 1e-6 * high.abs()).clamp(min=torch.finfo(inputs.dtype).tiny)
    return (torch.maximum(low - inputs, inputs - high) / width - FAR).clamp(min=0)


def deviations(
    basis: DiffusionBasis,
    flow: Flow,
    posterior: Tensor,
    rates: Rates,
    rows: Tensor,
    inputs: Tensor | None,
    input_range: Tensor,
) -> Tensor:
    """(B, d). A component's variance is |features @ posterior|^2, with the trend's first."""
    parts = []
    for part in row_chunks(len(rows), 4 * len(flow.table) + len(posterior)):
        own = None if inputs is None else inputs[part]
        parts.append(_deviations(basis, flow, posterior, rates, rows[part], own, input_range))
    return torch.cat(parts)


def _deviations(
    basis: DiffusionBasis,
    flow: Flow,
    posterior: Tensor,
    rates: Rates,
    rows: Tensor,
    inputs: Tensor | None,
    input_range: Tensor,
) -> Tensor:
    terms, blocks = flow.terms, flow.table.shape[1] // rows.shape[1]
    n_modes = (len(posterior) - (terms.n_features if terms else 0)) // blocks
    features = basis._extend(rows)[:, :n_modes]
    novelty = manifold.novelty(basis, rows)
    if terms is not None:
        drive = None if inputs is None else terms.drive(inputs)
        if drive is not None:
            features = (features[:, :, None] * drive[:, None, :blocks]).flatten(1)
        if terms.n_features:
            near = (rows - flow.centre) * (novelty < 1)
            features = torch.cat([terms.features(near, drive), features], 1)
    variance = (features @ posterior.to(rows.dtype)).square().sum(1, True)
    if rates.normal_share != 1:
        frame = manifold.tangent_frame(basis, rows, scaled=True)
        variance = variance * (rates.normal_share + frame.square().sum(2))
    if inputs is not None:
        novelty = torch.maximum(novelty, excess(inputs, input_range).amax(1, True).clamp(max=1))
    ceiling = rates.speed**2 / rows.shape[1]
    variance = torch.lerp(variance.clamp(max=ceiling), torch.full_like(novelty, ceiling), novelty)
    return variance.sqrt() * basis.scales.to(rows.dtype)
