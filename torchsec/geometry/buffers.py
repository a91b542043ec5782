"""A float64 spectrum to the tensors that a basis keeps, and back."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsec.geometry import projection
from torchsec.geometry.embedding import Embedding, tangent_spaces
from torchsec.geometry.landmarks import spacing
from torchsec.geometry.spectrum import Spectrum

if TYPE_CHECKING:
    from torchsec.geometry.basis import DiffusionBasis

# Weights and eigenvectors must fit in float32 whatever the units and the dimension.
MAX_LOG_VOLUME = 55.0


@dataclass(frozen=True)
class Facts:
    """A basis's numbers that are no tensors. Lengths are in the scaled columns."""

    bandwidth: float
    manifold_dim: int
    volume: float
    spacing: float
    thickness: float  # the samples' root mean square distance from their projections


def buffers_of(
    spectrum: Spectrum, embedding: Embedding, dimension: int, scales: Tensor | None, reach: float
) -> tuple[dict[str, Tensor], Facts]:
    """A basis's buffers, by name. `reach` is the least distance at which its blend may begin."""
    eps = spectrum.bandwidth
    scales = torch.ones_like(spectrum.centre) if scales is None else scales
    log_volume = dimension / 2 * math.log(math.pi * eps**2) + math.log(spectrum.trace)
    volume = math.exp(max(-MAX_LOG_VOLUME, min(log_volume, MAX_LOG_VOLUME)))
    keys, bias = spectrum.attention()
    # A trend that extrapolates may be exact to rounding, so its blend weight must be smaller still.
    sharpness = 2.0 if reach else 1.0
    reach = max(projection.measure_reach(spectrum), reach)
    tensors = dict(  # noqa: C408
        points=spectrum.points * scales,
        weights=spectrum.probabilities * volume,
        eigenvalues=spectrum.decays.log().abs() * (4 / eps**2),
        eigenvectors=(spectrum.modes / math.sqrt(volume)).contiguous(),
        scales=scales.clone(),
        centre=spectrum.centre * scales,
        offsets=(spectrum.points - spectrum.centre) * scales,
        key_vectors=(keys / scales[:, None]).contiguous(),
        key_bias=bias,
        embedding=embedding.table * scales,
        tangents=tangent_spaces(spectrum, embedding, dimension).contiguous(),
        gate=sharpness * projection.STEEPNESS / (reach * scales[:, None]) ** 2,
        gate_bias=bias.new_full((1,), sharpness * projection.BLEND_OFFSET),
    )
    return tensors, Facts(eps, dimension, volume, spacing(spectrum.points), embedding.misfit)


def spectrum_of(basis: "DiffusionBasis", device: torch.device) -> Spectrum:
    """The float64 eigenpairs that a basis's buffers hold, in the scaled columns."""
    wide = {name: x.to(device).double() for name, x in basis.named_buffers()}
    eps, volume = basis.bandwidth, basis.volume
    scaled = wide["offsets"] / (wide["scales"] * eps)
    return Spectrum(
        points=scaled * eps + wide["centre"] / wide["scales"],
        bandwidth=eps,
        log_quadrature=wide["key_bias"] + scaled.square().sum(1),
        probabilities=wide["weights"] / volume,
        decays=(wide["eigenvalues"] * (-(eps**2) / 4)).exp(),
        modes=wide["eigenvectors"] * math.sqrt(volume),
        trace=math.nan,
    )
