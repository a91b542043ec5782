"""The features that an invariant is a sum of: monomials, or diffusion eigenfunctions."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.flow.terms import Terms, monomials
from torchsec.geometry.attention import attend
from torchsec.geometry.invariants.functions import Functions, differentiate
from torchsec.geometry.landmarks import Landmarks
from torchsec.geometry.spectrum import diffusion_maps


class Kernel(NamedTuple):
    """The Nystrom extension of eigenfunctions: softmax(bias + x @ keys) @ table."""

    keys: Tensor  # (d, n)
    bias: Tensor  # (n,)
    table: Tensor  # (n, L)


class Family(NamedTuple):
    """Functions of standardized rows x, (B, d). The first is the constant."""

    degree: int  # of the monomials; 0 leaves only the constant, beside a kernel's eigenfunctions
    terms: Terms
    kernel: Kernel | None = None

    @classmethod
    def monomials(cls, like: Tensor, degree: int) -> "Family":
        """Those of any lower degree come first, in their own order."""
        factors = torch.tensor(monomials(like.shape[1], degree)).T.contiguous()
        axes, none = torch.eye(like.shape[1]).to(like), like.new_empty(0)
        return cls(degree, Terms(axes, factors, none, none, none, 0))

    @classmethod
    def eigenfunctions(cls, x: Tensor, bandwidth: float, count: int) -> "Family":
        """Up to `count` of them, on twice as many landmarks among the rows."""
        spectrum = diffusion_maps(Landmarks(x).take(2 * count), bandwidth).truncated(count)
        keys, bias = spectrum.attention()
        table = (spectrum.modes / spectrum.decays)[:, 1:]
        kernel = Kernel(keys.contiguous(), bias - spectrum.centre @ keys, table)
        return cls.monomials(x, 0)._replace(kernel=kernel)

    @property
    def size(self) -> int:
        return self.terms.n_features + (self.kernel.table.shape[1] if self.kernel else 0)

    def features(self, x: Tensor) -> Tensor:
        """(B, size)."""
        if self.kernel is None:
            return self.terms.features(x, None)
        return pad(attend(x, *self.kernel), (1, 0), value=1.0)

    def slopes(self, x: Tensor) -> Tensor:
        """The features' gradients, (B, d, size)."""
        if self.kernel is None:
            return self.terms.slopes(x, None)
        keys, bias, table = self.kernel
        weights = torch.addmm(bias, x, keys).softmax(1)
        return pad(weights[:, None] * (keys - (weights @ keys.T)[..., None]) @ table, (1, 0))


class Block(NamedTuple):
    """Invariants that were found together."""

    conserved: bool
    family: Family
    vectors: Tensor  # (size, m) coefficients
    noise: Tensor  # (m,)
    span: int  # how many of the first solutions they are combinations of
    rank: int


def assemble(blocks: list[Block], centre: Tensor, scales: Tensor) -> Functions:
    """Blocks, constraints first, on the monomials of the highest degree and on their one kernel."""
    degree, d = max([1, *(block.family.degree for block in blocks)]), len(centre)
    factors = Family.monomials(centre[None], degree).terms.factors
    none = Kernel(centre.new_zeros(d, 0), centre[:0], centre.new_zeros(0, 0))
    keys, bias, _ = next((x.family.kernel for x in blocks if x.family.kernel), none)
    columns, tables = [centre.new_zeros(factors.shape[1], 0)], [centre.new_zeros(len(bias), 0)]
    for _, (_, terms, kernel), vectors, *_ in blocks:
        own, rest = vectors[: terms.n_features], vectors[terms.n_features :]
        columns.append(pad(own, (0, 0, 0, factors.shape[1] - len(own))))
        tables.append(kernel.table @ rest if kernel else own.new_zeros(len(bias), own.shape[1]))
    coefficients = torch.cat(columns, 1)
    return Functions(
        centre,
        scales,
        factors,
        coefficients,
        differentiate(factors, coefficients, d),
        noise=torch.cat([centre[:0], *(block.noise for block in blocks)]),
        keys=keys,
        bias=bias,
        table=torch.cat(tables, 1),
        split=sum(len(block.noise) for block in blocks if not block.conserved),
        n_constraints=sum(block.rank for block in blocks if not block.conserved),
        n_conserved=sum(block.rank for block in blocks if block.conserved),
    )
