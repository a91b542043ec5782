"""The manifold's own coordinates, with a learned way back to the columns."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsec.coordinates.chart import FEWEST, cover, isometric_coordinates
from torchsec.coordinates.projection import Projection, some_rows
from torchsec.coordinates.smoother import Regression, Smoother, regress
from torchsec.coordinates.steps import Coordinates
from torchsec.support.errors import NotFittedError, check_count
from torchsec.tensors.arrays import CPU, as_array, placement, plain_tensors, to_double
from torchsec.tensors.precision import precisely

# The kernels' widths, in the landmarks' spacings. A wide encoder would magnify the noise.
ENCODER_WIDTHS, DECODER_WIDTHS = (1.3, 2.0), (2.0, 4.0)
# Slopes along the manifold are about 1. This damping keeps a step from leaving a closed one.
DAMPING, N_STEPS = 0.3, 3


def _best(landmarks: Tensor, widths: Sequence[float], x: Tensor, y: Tensor) -> Regression:
    return min((regress(landmarks, width, x, y) for width in widths), key=lambda fit: fit.error)


def _decoder(encoder: Smoother, landmarks: Tensor, points: Tensor) -> Regression:
    return _best(encoder(landmarks), DECODER_WIDTHS, encoder(points), points)


def _nearest_states(decoder: Smoother, points: Tensor, states: Tensor) -> Tensor:
    """Those that decode nearest to the points, by Gauss-Newton steps from `states`."""
    for _ in range(N_STEPS):
        decoded, slopes = decoder.with_jacobian(states)
        gram = slopes.mT @ slopes + DAMPING * torch.eye(states.shape[1], dtype=states.dtype)
        states = states + torch.linalg.solve(gram, ((points - decoded)[:, None] @ slopes)[:, 0])
    return states


class DiffusionMap(Coordinates):
    """A few coordinates along the rows' manifold, with a learned way back to the columns.

    Use it for films and travelling shapes, which wind through many principal components. The
    coordinates are sums of the manifold's diffusion eigenfunctions, weighted so as to keep the
    distances along it: arc length on an open curve, a circle for a closed one. Both ways are
    differentiable, and work on any device. One frame shows no velocity, so a film needs `Delay`
    next. `coordinates="auto"` tries this map, and finds the hidden state itself.

    >>> field.fit_trajectories(frames, 0.04, coordinates=[DiffusionMap(1), Delay(3)])

    Args:
        n_components: One for each open direction, and two for each closed one. By default `fit`
            sets it to as few as unfold the manifold, up to six.

    Raises:
        ValueError: If that is not a positive integer.
    """

    def __init__(self, n_components: int | None = None) -> None:
        super().__init__()
        given = n_components is not None
        self.n_components = check_count("n_components", n_components) if given else None
        self.projection, self.encoder, self.decoder = Projection(), Smoother(), Smoother()

    def fit(self, runs: Sequence[Tensor]) -> "DiffusionMap":
        """Learn both ways, on the CPU.

        Args:
            runs: Each (T, d), in the order of time. Cells may be NaN.

        Returns:
            The module, on the runs' device.

        Raises:
            ValueError: If the rows are too few, all equal, or infinite.
            TooLargeError: If the work would pass the memory limit.
        """
        with plain_tensors(CPU):
            rows = [to_double(as_array(run, "runs"), CPU) for run in runs]
            if not rows or any(x.ndim != 2 or x.shape[1] != rows[0].shape[-1] for x in rows):
                shapes = [tuple(x.shape) for x in rows[:3]]
                raise ValueError(f"runs must be a list of tables, each (T, d), got {shapes}.")
            if any(x.isinf().any() for x in rows):
                raise ValueError("runs have infinite values. Mark a missing cell with NaN.")
            projection = Projection().fit(rows)
            points = projection(some_rows(rows))
            points = points[points.isfinite().all(1)]
            least = max(FEWEST, 4 * (self.n_components or 0))
            if len(points) < least:
                raise ValueError(f"{self} needs at least {least} rows, got {len(points)}.")
            self._fit_to(projection, points, cover(points, projection.noise).landmarks)
            return self.to(*placement(runs[0]))

    def _fit_to(self, projection: Projection, points: Tensor, landmarks: Tensor) -> None:
        """`fit`, from the rows' components and their cover."""
        places = isometric_coordinates(landmarks, points, self.n_components)
        if places.shape[1] < (self.n_components or 1):
            raise ValueError(f"{self} needs more distinct rows than {len(landmarks)}.")
        encoder = regress(landmarks, ENCODER_WIDTHS[-1], landmarks, places).smoother
        first = _decoder(encoder, landmarks, points)
        # The landmarks have no noise. The rows teach the encoder to pass over theirs.
        states = _nearest_states(first.smoother, points, encoder(points))
        refined = _best(landmarks, ENCODER_WIDTHS, points, states).smoother
        second = _decoder(refined, landmarks, points)
        encoder, best = min((encoder, first), (refined, second), key=lambda x: x[1].error)
        self.projection, self.encoder, self.decoder = projection, encoder, best.smoother
        self.n_components = places.shape[1]

    def forward(self, rows: Tensor) -> Tensor:
        """From `rows` (..., d) to (..., n_components). Cells may be NaN, if enough others remain.

        Raises:
            ValueError: If the rows have other columns than in the fit.
            NotFittedError: Before `fit`.
        """
        self._require_fit()
        return precisely(lambda x: self.encoder(self.projection(x)), rows)

    def inverse(self, states: Tensor) -> Tensor:
        """From `states` (..., n_components) to rows (..., d) on the manifold, without noise."""
        self._require_fit()
        return precisely(lambda z: self.projection.inverse(self.decoder(z)), states)

    def _require_fit(self) -> None:
        if not self.decoder.table.numel():
            raise NotFittedError("This DiffusionMap is not fitted. Call fit.")

    def _arguments(self) -> dict[str, Any]:
        return {"n_components": self.n_components}

    def __repr__(self) -> str:
        return f"DiffusionMap({self.extra_repr()})"
