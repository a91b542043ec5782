"""The functions that a field is a sum of: a polynomial trend and the modes, times the inputs'."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsec.fitting.regression.prior import Prior, choose_prior
from torchsec.fitting.settings import LeastSquares
from torchsec.flow.terms import Terms, monomials
from torchsec.geometry.attention import softmax_derivative
from torchsec.geometry.dimension import linear_rank
from torchsec.geometry.landmarks import Landmarks
from torchsec.geometry.moments import Moments
from torchsec.geometry.spectrum import Spectrum
from torchsec.support.group import Group

# How inputs may enter, simplest first: f(y) + B u, f(y) + sum u_k g_k(y), or any smooth f(y, u).
COUPLINGS = ("linear", "affine", "kernel")
# The regression is cubic in this. Inputs multiply the modes, so they leave room for fewer.
MAX_DRIVEN_FEATURES = 1600
# A monomial's prior deviation, in the field's speed. Terms of a polynomial cancel, so it is wide.
TREND_DEVIATION = 10.0
# Monomials and tangents are expanded in the modes above this, which are safe to extend.
SAFE_DECAY = 1e-5


def input_terms(inputs: Tensor, group: Group) -> Terms:
    """Units for inputs (N, k), and anchors that cover them, as terms with no trend."""
    count = group.sum(inputs.new_tensor(len(inputs)))
    centre = group.sum(inputs.sum(0)) / count
    std = (group.sum((inputs - centre).square().sum(0)) / count).sqrt()
    # Uniform inputs then span about two units, and five bumps on them overlap well.
    units = torch.where(std > 1e-9 * centre.abs(), 1.5 * std, centre.abs().clamp(min=1))
    anchors = Landmarks((inputs - centre) / units, group).take(min(1 + 4 * len(centre), 13))
    return Terms(inputs.new_empty(0, 0), torch.empty(1, 0).long(), centre, units, anchors, 0)


def n_monomials(n_variables: int, degree: int) -> int:
    return math.comb(n_variables + degree, degree)


@dataclass(frozen=True)
class Features:
    """The trend's features, then each mode times each of `blocks` functions of the inputs.

    On a `curved` manifold the data cannot tell how a polynomial goes on beside it. There each
    monomial is replaced by its expansion in the modes, so the whole field lies in the frame.
    """

    spectrum: Spectrum
    n_modes: int
    terms: Terms | None = None
    blocks: int = 1
    curved: bool = False

    @classmethod
    def of(
        cls, spectrum: Spectrum, dimension: int, degree: int, coupling: str, drive: Terms | None
    ) -> "Features":
        centred, count = spectrum.points - spectrum.centre, len(spectrum.decays)
        if not degree and drive is None:
            return cls(spectrum, count)
        probes, nothing = centred[:256], centred.new_empty(0)
        _, sizes, axes = torch.linalg.svd(probes, full_matrices=False)
        rank = linear_rank(probes)
        axes = axes[:rank].T * (math.sqrt(len(probes)) / sizes[:rank])
        factors = torch.tensor(monomials(rank, degree), device=axes.device).T
        if drive is None:
            terms = Terms(axes, factors, nothing, nothing, nothing.view(0, 0), 0)
            return cls(spectrum, count, terms, 1, dimension < rank)
        anchors = drive.anchors[: None if coupling == "kernel" else 0]
        # A constant push is not tangent to a curved manifold.
        linear = coupling == "linear" and dimension >= rank
        n_driven = 1 if linear else factors.shape[1]
        terms = drive._replace(axes=axes, factors=factors, anchors=anchors, n_driven=n_driven)
        blocks = 1 if linear else terms.n_blocks
        count = min(count, MAX_DRIVEN_FEATURES // blocks) if blocks > 1 else count
        return cls(spectrum, count, terms, blocks, dimension < rank)

    @property
    def n_trend(self) -> int:
        return self.terms.n_features if self.terms else 0

    @property
    def size(self) -> int:
        return self.n_trend + self.n_modes * self.blocks

    @property
    def degree(self) -> int:
        return len(self.terms.factors) if self.terms and self.terms.factors.shape[1] > 1 else 0

    @property
    def coupling(self) -> str | None:
        if self.terms is None or not self.terms.n_inputs:
            return None
        return "kernel" if len(self.terms.anchors) else COUPLINGS[self.blocks > 1]

    @property
    def decays(self) -> Tensor:
        return self.spectrum.decays[: self.n_modes]

    @property
    def n_safe(self) -> int:
        return max(self.n_modes, int((self.spectrum.decays > SAFE_DECAY).sum()))

    def truncated(self, n_modes: int) -> "Features":
        return replace(self, n_modes=min(n_modes, self.n_modes))

    @cached_property
    def _expansions(self) -> Tensor:
        """The monomials' coefficients on the safe modes, (L, q)."""
        assert self.terms is not None
        spectrum = self.spectrum
        values = self.terms.features(spectrum.points - spectrum.centre, None)
        return spectrum.modes[:, : self.n_safe].T @ (spectrum.probabilities[:, None] * values)

    def __call__(
        self, points: Tensor, inputs: Tensor | None = None, transitions: Tensor | None = None
    ) -> Tensor:
        """(B, size). `transitions` are the spectrum's at these points, if they are at hand."""
        if self._needs_kernel and transitions is None:
            transitions = self.spectrum.transitions(points)
        trend = None
        if self.terms and not self.curved:
            trend = self.terms.features(points - self.spectrum.centre, None)
        return self._joined(transitions, torch.ones_like(points[:, :1]), trend, inputs)

    def slopes(self, points: Tensor, inputs: Tensor | None, directions: Tensor) -> Tensor:
        """The features' derivatives, (B, size), along directions (B, d)."""
        spectrum, changes, trend = self.spectrum, None, None
        if self._needs_kernel:
            logits = directions @ spectrum.attention()[0]
            changes = softmax_derivative(spectrum.transitions(points), logits)
        if self.terms and not self.curved:
            trend = (directions[:, None] @ self.terms.slopes(points - spectrum.centre, None))[:, 0]
        return self._joined(changes, torch.zeros_like(points[:, :1]), trend, inputs)

    @property
    def _needs_kernel(self) -> bool:
        return self.n_modes > 1 or self.curved

    def _joined(
        self, weights: Tensor | None, constant: Tensor, trend: Tensor | None, inputs: Tensor | None
    ) -> Tensor:
        """Linear in the kernel's weights, the constant mode and the monomials, or their slopes."""
        spectrum, terms, modes = self.spectrum, self.terms, constant
        if weights is not None:
            modes = (weights @ spectrum.modes[:, : self.n_modes]).div_(self.decays)
        if terms is None:
            return modes
        drive = None if inputs is None else terms.drive(inputs)
        if drive is not None and self.blocks > 1:
            modes = (modes[:, :, None] * drive[:, None]).flatten(1)
        if trend is None:
            assert weights is not None
            trend = weights @ spectrum.table(self._expansions)
        return torch.cat([terms.driven(trend, drive), modes], 1)

    def split(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """From (size, k) to the trend that stays one, (Q, k), and the rest, (L, blocks, k)."""
        trend, modes = coefficients[: self.n_trend], coefficients[self.n_trend :]
        modes = modes.unflatten(0, (-1, self.blocks))
        if not self.curved:
            return trend, modes
        folded = torch.einsum(
            "lq,bqk->lbk", self._expansions, trend.unflatten(0, (self.blocks, -1))
        ).clone()
        folded[: len(modes)] += modes
        return trend[:0], folded

    def of_modes(self, moments: Moments) -> Moments:
        """The moments of the modes alone."""
        rows = slice(self.n_trend, None, self.blocks)
        return replace(moments, gram=moments.gram[rows, rows], cross=moments.cross[rows])

    def choose_prior(self, moments: Moments, regression: LeastSquares) -> Prior:
        decays = self.decays.repeat_interleave(self.blocks)
        return choose_prior(moments, decays, regression.ridge, regression.smoothness, self.n_trend)

    def gains(self, prior: Prior, moments: Moments) -> Tensor:
        """Each feature's prior variance over the noise's."""
        gains = prior.gains(self.decays).repeat_interleave(self.blocks)
        if not self.n_trend:
            return gains
        signal = TREND_DEVIATION**2 * float(moments.energy.mean()) / (prior.noise or 1.0)
        sums = moments.gram.diagonal()[: self.n_trend].clamp(min=1e-6 * float(moments.count))
        # Past this, rounding in the Gram matrix would outweigh the prior.
        return torch.cat([min(max(signal, 1.0), 1e13) / sums, gains])
