"""A model of a recording in the making: its coefficients, their prior, and its noises."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsec.coordinates import Chain
from torchsec.filtering.kalman import Filtered, Noise
from torchsec.fitting.regression.features import TREND_DEVIATION
from torchsec.fitting.regression.model import Model
from torchsec.fitting.trajectories.measurements import Measurements
from torchsec.flow.compiled import Integrator

# In standard deviations: the least error that the integrator can resolve, and a guessed start's.
EXACT, START = 1e-11, 0.1
# No sum of modes and no hidden state is so exact that its orbits need more than this.
LOOSE_TOLERANCE = 1e-6
# Hidden states that move this many standard deviations cost as much as all the coefficients.
GAUGE = 0.25


@dataclass(frozen=True)
class Estimate:
    """Arrays have an entry for each of the measurements, whether it is in use or not."""

    model: Model
    data: Measurements
    left_out: Tensor  # (K, F, n) the coefficients as they would be without each fold
    widths: tuple[float, float]  # the prior variances of the nonlinear trend and of the modes
    direct: np.ndarray  # (k, m) the feed-through, with no row if there is none
    starts: np.ndarray  # (N, n) where the filter would start
    noise: Noise  # the most likely, as far as it has been fitted
    misfit: float  # the innovations' size, in standard deviations
    share: float = 1.0  # of that process noise, the part that the coefficients are fitted under
    working: Noise | None = None  # those noises, if the share is less than 1
    filters: bool = False  # whether its states come from the filter, or from the coordinates
    temper: float = 1.0  # the rows that hold one independent innovation
    effort: float = 2.0  # the integrator's steps for each of the filter's
    refined: bool = False  # whether the likelihood has moved the coefficients

    @classmethod
    def first(
        cls, model: Model, data: Measurements, left_out: Tensor, widths: tuple[float, float]
    ) -> "Estimate":
        """From a regression, with process noise enough for the error of its arrows."""
        series, observer, (m, n) = data.series, data.chain.observer, data.readout.T[:, :-1].shape
        direct = np.zeros((0, m))
        if observer and observer.feed.numel():
            direct = (observer.feed @ observer.components).numpy()
        step = series.interval * series.stride
        speeds = np.nanmean(np.square(data.arrows), 0) + (1e-6 * data.units / step) ** 2
        process = speeds * step * min(model.error + 1e-12, 1.0)
        process[data.n_learned :] *= 1e-6
        left = data.outputs - data.guesses @ data.readout[:-1] - data.readout[-1]
        sensor = np.nanmean(np.square(left), 0) + 0.1 * step * process @ data.readout[:n] ** 2
        sensor += (EXACT * data.output_units) ** 2
        noise = Noise(np.diag(process), sensor, np.diag((START * data.units) ** 2))
        misfit = math.sqrt(np.mean(sensor / data.output_units**2))
        return cls(model, data, left_out, widths, direct, data.guesses, noise, misfit)

    @property
    def is_exact(self) -> bool:
        return self.refined and self.misfit < 100 * EXACT

    @property
    def integrates(self) -> bool:
        """Whether the trend leaves out a direction in which the inputs move the state for good."""
        terms = self.model.features.terms
        return bool(
            terms and terms.n_inputs and terms.axes.shape[1] < self.model.basis.manifold_dim
        )

    @property
    def tolerance(self) -> float:
        """The integrator's: a small share of what it is to resolve."""
        floor = (
            LOOSE_TOLERANCE if self.model.features.n_modes > 1 or self.data.hidden else EXACT / 30
        )
        return min(max(0.03 * self.misfit, floor), 1e-3)

    @property
    def unknowns(self) -> Tensor:
        """(P,) the learned components' coefficients, and then the feed-through."""
        own = self.model.coefficients.T[: self.data.n_learned].flatten()
        return torch.cat([own, torch.from_numpy(self.direct.T.flatten())])

    def coefficients_after(self, change: Tensor) -> Tensor:
        """(..., F, n), after changes (..., P) in the unknowns."""
        now, count = self.model.coefficients, self.data.n_learned
        own = change[..., : len(now) * count].unflatten(-1, (count, -1)).mT
        return now + pad(own, (0, now.shape[1] - count))

    def moved(self, change: Tensor) -> "Estimate":
        direct = change[len(change) - self.direct.size :].numpy().reshape(self.direct.T.shape).T
        model = replace(self.model, coefficients=self.coefficients_after(change))
        return replace(self, model=model, direct=self.direct + direct)

    def chain(self) -> Chain:
        """The measurements' coordinates, with this feed-through."""
        if not self.direct.size:
            return self.data.chain
        observer = (chain := copy.deepcopy(self.data.chain)).observer
        assert observer is not None
        observer._assign(feed=torch.from_numpy(self.direct) @ observer.components.T)
        return chain

    def integrator(
        self, fold: int | None = None, bounded: bool = False, slack: float = 1.0
    ) -> Integrator:
        """Of the field, or of that without a fold.

        Unless it is `bounded`, orbits do not return from afar, and are several times as quick.
        `slack` multiplies the tolerance.
        """
        model = (
            self.model if fold is None else replace(self.model, coefficients=self.left_out[fold])
        )
        flow = model.flow() if bounded else model.flow()._replace(recall=0.0)
        if model.features.n_modes == 1 and not (flow.recall or flow.attraction):
            keys, bias, offsets = flow.keys[:, :1], flow.bias[:1], flow.offsets[:1]  # all are alike
            flow = flow._replace(keys=keys, bias=bias, offsets=offsets, table=flow.table[:1])
        return Integrator(
            flow, min(slack * self.tolerance, max(self.tolerance, 1e-5)), self.data.units
        )

    def filtered(self, noise: Noise | None = None) -> Filtered:
        """The rows in use, by default under the noises that the coefficients are fitted with."""
        data, rows = self.data, self.data.rows
        outputs = rows.outputs - data.direct_inputs @ self.direct
        rows = replace(rows, outputs=outputs, guesses=self.starts[data.active])
        return Filtered(self.integrator(), rows, noise or self.working or self.noise)

    @property
    def gauge(self) -> float:
        """The weight of a penalty on the mean square by which hidden states move.

        The outputs leave a subspace's basis free, and the prior would stretch it without end.
        """
        return len(self.unknowns) / GAUGE**2 * (self.data.hidden and not self.data.delay)

    def prior(self) -> tuple[Tensor, Tensor]:
        """Each unknown's precision, and which of the widths it follows: 0, 1, or -1 for none.

        Variances are in units of each component's squared speed.
        """
        features, moments, count = self.model.features, self.model.moments, self.data.n_learned
        shape = self.model.prior.gains(features.decays)
        variances = (self.widths[1] * shape / shape.sum()).repeat_interleave(features.blocks)
        kinds = torch.full((features.size,), 1 if features.n_modes > 1 else -1)
        if terms := features.terms:
            q, own = terms.factors.shape[1], kinds[: features.n_trend].fill_(0)
            own[: min(1 + terms.axes.shape[1], q)] = -1
            own[q :: terms.n_driven or 1][: terms.n_inputs] = -1
            trend = torch.where(own < 0, TREND_DEVIATION**2, shape.new_tensor(self.widths[0]))
            sizes = (moments.gram.diagonal()[: len(trend)] / moments.count).clamp(min=1e-6)
            # A trend would lean on the slight differences between Laguerre states, and be unstable.
            variances = torch.cat([trend / sizes * (1e-30 if self.data.delay else 1), variances])
        speeds = moments.energy[:count] / moments.count
        speeds = speeds + 1e-4 * speeds.mean() + 1e-300
        precision = 1 / (speeds[:, None] * variances).clamp(min=1e-200).flatten()
        fed = (0, self.direct.size)
        return pad(precision, fed, value=1.0), pad(kinds.repeat(count), fed, value=-1)
