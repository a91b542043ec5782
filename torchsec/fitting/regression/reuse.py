"""Another field on a basis that exists. On the same points, only the arrows' sums are new."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import torch
from torch import Tensor

from torchsec.fitting.regression.features import Features
from torchsec.fitting.regression.least_squares import modes_in_reach, regress
from torchsec.fitting.regression.model import Model
from torchsec.fitting.regression.samples import Batch, Samples
from torchsec.fitting.settings import LeastSquares
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.buffers import spectrum_of
from torchsec.geometry.moments import Moments
from torchsec.geometry.spectrum import Spectrum
from torchsec.tensors.arrays import CPU, row_chunks, to_double

Parts = Iterable[Batch]


@dataclass(frozen=True)
class Memo:
    """What a fit learned from its points alone, in float64 on the CPU. It is never saved."""

    fingerprint: bytes
    spectrum: Spectrum
    selection: Tensor  # the Gram matrices of the selection,
    first_fold: Tensor  # of its first fold,
    everything: Tensor  # and of all the samples, perhaps on fewer modes

    def to(self, device: torch.device) -> "Memo":
        spectrum = Spectrum(*(_moved(x, device) for x in vars(self.spectrum).values()))
        grams = (x.to(device) for x in (self.selection, self.first_fold, self.everything))
        return Memo(self.fingerprint, spectrum, *grams)


def _moved(value: Any, device: torch.device) -> Any:
    return value.to(device) if isinstance(value, Tensor) else value


def fingerprint(samples: Samples) -> bytes:
    digest = hashlib.sha256(str(samples.group.size).encode())
    for points in (samples.points, *(samples.everything or ())[:1]):
        for rows in row_chunks(*points.shape):
            digest.update(to_double(points[rows], CPU).numpy().tobytes())
    return digest.digest()


def regress_on(
    basis: DiffusionBasis, memo: Memo | None, samples: Samples, regression: LeastSquares
) -> Model:
    """`samples` are in the user's columns."""
    device, group = samples.points.device, samples.group
    same = all(group.collect(memo is not None and memo.fingerprint == fingerprint(samples)))
    memo = memo.to(device) if memo and same else None
    spectrum = memo.spectrum if memo else spectrum_of(basis, device)
    samples = samples.rescaled(basis.scales)

    def moments(spectrum: Spectrum, parts: Parts, gram: Any) -> Moments:
        count = len(spectrum.decays)
        if gram is None or len(gram) < count:
            return reduce(add, (Moments.of(spectrum.features(x), v) for x, v, *_ in parts)).summed(
                group
            )
        return replace(_arrow_sums(spectrum, parts).summed(group), gram=gram[:count, :count])

    folds = list(map(samples.fold, range(len(samples.folds))))
    features = Features(spectrum, len(spectrum.decays))
    first = moments(spectrum, folds[:1], memo and memo.first_fold)
    whole = first + moments(spectrum, folds[1:], memo and memo.selection - memo.first_fold)
    if samples.everything:
        prior = features.choose_prior(whole, regression)
        count = modes_in_reach(features, prior, samples, regression)
        # The count has a margin, whose last part is not worth a new Gram matrix.
        if memo and max(0.8 * count, regression.n_functions or 0) <= len(memo.everything):
            count = min(count, len(memo.everything))
        spectrum, features = spectrum.truncated(count), features.truncated(count)
        whole = moments(spectrum, samples.chunks(len(spectrum.points)), memo and memo.everything)
    return regress(basis, features, whole, first, samples, regression)


def _arrow_sums(spectrum: Spectrum, parts: Parts) -> Moments:
    """Moments without a Gram matrix, which need no features: the sums pass the landmarks first."""
    nothing = spectrum.points.new_zeros(())
    sums = reduce(
        add,
        (
            Moments(nothing, v.T @ spectrum.transitions(x), v.square().sum(0), nothing + len(x))
            for x, v, *_ in parts
        ),
    )
    return replace(sums, cross=(sums.cross @ spectrum.modes / spectrum.decays).T)
