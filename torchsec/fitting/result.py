"""From a model to the tensors that the module keeps."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.fitting.candidates import describe
from torchsec.fitting.regression.model import Model
from torchsec.fitting.regression.solve import posterior_root
from torchsec.flow.flow import Flow
from torchsec.flow.rates import Rates
from torchsec.flow.stored import StoredTerms
from torchsec.forecasting.forecaster import Forecaster
from torchsec.geometry.basis import DiffusionBasis
from torchsec.geometry.frame import Frame, coordinate_frame
from torchsec.geometry.invariants.module import Invariants
from torchsec.report import FitReport
from torchsec.support.group import Group


@dataclass(frozen=True)
class FieldState:
    basis: DiffusionBasis
    frame: Frame
    coefficients: Tensor
    table: Tensor  # (n, blocks * d), with the attraction folded in
    posterior: Tensor  # a component's variance is |features @ posterior|^2
    rates: Rates
    report: FitReport
    terms: StoredTerms = field(default_factory=StoredTerms)
    forecaster: Forecaster = field(default_factory=Forecaster)
    invariants: Invariants = field(default_factory=Invariants)

    def flow(self) -> Flow:
        held = self.invariants._plain(self.table) if self.rates.restoring is not None else None
        return Flow.of(
            self.basis, self.table, self.rates, self.terms.plain(), self.terms.trend, held
        )

    def agreed(self, group: Group) -> "FieldState":
        """The first rank's, to the last bit."""
        if group.size == 1:
            return self
        for module in (self.basis, self.frame, self.terms, self.forecaster):
            module._assign(**{name: group.agree(x) for name, x in module.named_buffers()})
        self.basis._known = group.agree(self.basis._known)
        names = "coefficients", "table", "posterior", "rates", "report"
        return replace(self, **{name: group.agree(getattr(self, name)) for name in names})


def assemble(model: Model, input_range: Tensor | None = None) -> FieldState:
    """`input_range` is (2, k): the least and the greatest of the training inputs."""
    basis, features, prior, flow = model.basis, model.features, model.prior, model.flow()
    (trend, arrows), root = model.parts(), math.sqrt(basis.volume)
    step = (model.speed or 1.0) / math.sqrt(arrows.shape[2])
    deviations = prior.gains(features.spectrum.decays[: len(arrows)]).sqrt()
    if features.n_trend:  # its prior is that of what the trend leaves, and may be next to none
        deviations = features.spectrum.decays[: len(arrows)].sqrt()
    # The likelihood may pick a prior far wider than the field; steps are sized by the field.
    frame, coefficients = coordinate_frame(
        basis, root * arrows, root * step * deviations / deviations.norm()
    )
    terms = StoredTerms()
    if flow.terms is not None and flow.trend is not None:
        sums = model.moments.gram.diagonal()[: len(trend), None] / model.moments.count
        amplitudes = step * basis.scales / (sums.clamp(min=1) * len(trend)).sqrt()
        ends = trend.new_empty(2, 0) if input_range is None else input_range
        terms = StoredTerms.of(flow.terms, flow.trend.contiguous(), amplitudes, ends)
        own = pad(flow.trend / amplitudes, (0, coefficients.shape[1] - trend.shape[1]))
        coefficients = torch.cat([own, coefficients])
    evidence = model.moments + model.slopes if model.slopes else model.moments
    gains = features.gains(prior, evidence)
    of_trend, of_modes = features.split(posterior_root(evidence, gains, prior.noise))
    posterior = torch.cat([of_trend, root * of_modes.flatten(0, 1)])
    report = FitReport(
        regression="LeastSquares",
        n_samples=round(float(model.moments.count)),
        manifold_dim=basis.manifold_dim,
        n_landmarks=len(basis.points),
        n_eigenpairs=len(basis.eigenvalues),
        n_functions=features.n_modes,
        bandwidth=basis.bandwidth,
        attraction=model.rates.restoring or model.rates.attraction,
        ridge=prior.ridge,
        smoothness=prior.smoothness,
        noise=math.sqrt(prior.noise),
        column_scales=tuple(basis.scales.tolist()) if torch.any(basis.scales != 1) else None,
        validation_nmse=model.error,
        trend_degree=features.degree or None,
        input_coupling=features.coupling,
        model=describe(features, basis.manifold_dim, model.hold),
    )
    return FieldState(basis, frame, coefficients, flow.table, posterior, model.rates, report, terms)
