"""What a fit to recordings knows about its noises, a forecast's start, and its errors."""

from typing import Any

from torch import Tensor

from torchsec.storage.state import FittedModule, decode_json, encode_json

_BUFFERS = ("noise", "deviation", "leads", "errors")
# What format version 3 added. A field of version 2 has them empty, or None.
_MODEL_BUFFERS = (
    *("diffusion", "start_diffusion", "start_noise", "residual"),
    *("trend_draws", "table_draws", "climate", "unexcited"),
)
_MODEL_NUMBERS = {"interval": None, "longest_step": None, "slow_columns": (), "lags": ()}


class Forecaster(FittedModule):
    """Empty after a fit to arrows, whose forecasts start at the last row.

    There are n states, m columns and k inputs. Outputs are the columns as the filter sees them.
    """

    noise: Tensor  # the sensor noise's standard deviation in each output
    diffusion: Tensor  # (n, n) s in dy = f dt + s dW
    # The two noises with which the filter finds the best start.
    start_noise: Tensor
    start_diffusion: Tensor
    deviation: Tensor  # (n,) the standard deviation of an encoded state's error
    residual: Tensor  # (m,) that of the part of a column that the outputs leave out
    # Changes in the trend, (S, Q, n), and in the table, whose squares add up to their covariance.
    trend_draws: Tensor
    table_draws: Tensor
    leads: Tensor  # (T,) times ahead
    # (levels, T, m) quantiles of the held-out forecasts' absolute errors; if there are draws, as
    # multiples of the model's standard deviation.
    errors: Tensor
    climate: Tensor  # (3, m) each column's mean, standard deviation and least value
    unexcited: Tensor  # (1 + W, r) the combinations of lagged signals that training never varied

    def __init__(self) -> None:
        super().__init__()
        self._declare(*_BUFFERS, *_MODEL_BUFFERS)
        self.step: float | None = None  # between rows, if they were evenly spaced
        self.stride = 1  # a forecast's start is fitted to one row in this many
        self.memory = 0  # and to this many of them
        self.tolerance: float | None = None  # of the integrator
        self.interval: float | None = None  # the mean time between rows
        self.longest_step: float | None = None  # over which the field is taken to be linear
        self.slow_columns: tuple[int, ...] = ()  # whose repeated values are no measurements
        self.lags: tuple[float, ...] = ()  # the times of the lagged signals

    def require_noise(self, name: str) -> None:
        if self.interval is None:
            raise ValueError(
                f"{name} needs the model of the noise that fit_trajectories learns with the "
                "default regression. A field from fit, from reversed() or from a file of format "
                "version 1 or 2 has none. Fit it to a recording."
            )

    def get_extra_state(self) -> Tensor:
        names = "step", "stride", "memory", "tolerance", *_MODEL_NUMBERS
        return encode_json({name: vars(self)[name] for name in names})

    def set_extra_state(self, state: Tensor) -> None:
        saved = {**_MODEL_NUMBERS, **decode_json(state)}
        vars(self).update({k: tuple(x) if isinstance(x, list) else x for k, x in saved.items()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**_MODEL_NUMBERS, **state})
        for name in _MODEL_BUFFERS:
            self._buffers.setdefault(name, self.noise.new_empty(0))
