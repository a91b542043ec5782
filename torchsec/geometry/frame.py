"""The SEC frame: eigenfunctions times gradient fields."""

import torch
from torch import Tensor

from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.projection import along
from torchsec.storage.state import FittedModule


class Frame(FittedModule):
    """The linear map from frame coefficients b (L, J) to arrows.

    Element (i, j) is `amplitudes[i, j] * phi_i * g_j`. With `gradients` (n, J, d), the g_j are
    those fields. Without, the first d are the gradients of the coordinates along the manifold,
    and any further d are their gradients in space, which carry what is not tangent.
    """

    amplitudes: Tensor
    gradients: Tensor
    deconvolution: Tensor  # (L2,) 1 / Lambda for the modes that the arrows are expanded in

    def __init__(self) -> None:
        super().__init__()
        self._declare("amplitudes", "gradients", "deconvolution")

    def arrows(self, basis: DiffusionBasis, coefficients: Tensor) -> Tensor:
        """The field's coefficients on the eigenvectors, (L2, d), in the scaled columns."""
        dtype, d = coefficients.dtype, basis.points.shape[1]
        vectors = basis.eigenvectors.to(dtype)
        weighted = self.amplitudes.to(dtype) * coefficients
        if self.gradients.numel():
            factors = vectors[:, : len(weighted)] @ weighted
            at_landmarks = torch.einsum("nj,njd->nd", factors, self.gradients.to(dtype))
            ambient: Tensor | float = 0.0
        elif weighted.shape[1] == d:
            return weighted
        else:
            factors = vectors[:, : len(weighted)] @ weighted[:, :d]
            at_landmarks, ambient = along(basis.tangents.to(dtype), factors), weighted[:, d:]
        outputs = vectors[:, : len(self.deconvolution)]
        return outputs.T @ (basis.weights.to(dtype)[:, None] * at_landmarks) + ambient

    def table(self, basis: DiffusionBasis, coefficients: Tensor) -> Tensor:
        """The values, (n, blocks * d), whose kernel average is the field.

        With inputs, each mode has a row of coefficients for each block.
        """
        dtype, blocks = coefficients.dtype, len(coefficients) // len(self.amplitudes)
        if blocks > 1:
            return torch.cat([self.table(basis, coefficients[k::blocks]) for k in range(blocks)], 1)
        arrows = self.arrows(basis, coefficients) * self.deconvolution.to(dtype)[:, None]
        return basis.eigenvectors[:, : len(arrows)].to(dtype) @ arrows * basis.scales.to(dtype)


def coordinate_frame(
    basis: DiffusionBasis, arrows: Tensor, deviations: Tensor
) -> tuple[Frame, Tensor]:
    """A frame and coefficients that give these arrows (L, blocks, d).

    The amplitudes are the prior's deviations, so the coefficients are near 1 in size and a
    gradient step of any one size changes the field smoothly.
    """
    frame = Frame()
    amplitudes = deviations[:, None].expand_as(arrows[:, 0])
    frame._assign(amplitudes=amplitudes.clone(), gradients=arrows.new_empty(0))
    frame._assign(deconvolution=1 / basis._decays(arrows.dtype)[: len(arrows)])
    tangent = arrows / amplitudes[:, None]
    if basis.tangents.shape[2] == 0:
        return frame, tangent.flatten(0, 1)
    # A tangent field is its own projection, so its arrows are already frame coefficients.
    frame._assign(amplitudes=amplitudes.repeat(1, 2))
    blocks = torch.cat([tangent, torch.zeros_like(tangent)], 2).unbind(1)
    rest = arrows - torch.stack([frame.arrows(basis, block) for block in blocks], 1)
    leak = (rest.norm() / arrows.norm()).nan_to_num(0.0).clamp(1e-3, 1.0)
    frame._assign(amplitudes=torch.cat([amplitudes, leak * amplitudes], 1))
    return frame, torch.cat([tangent, rest / (leak * amplitudes[:, None])], 2).flatten(0, 1)
