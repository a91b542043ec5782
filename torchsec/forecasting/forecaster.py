"""What a fit to recordings knows about starting a forecast, and about its errors."""

from torch import Tensor

from torchsec.storage.state import FittedModule, decode_json, encode_json


class Forecaster(FittedModule):
    """Empty after a fit to arrows, whose forecasts start at the last row."""

    noise: Tensor  # the deviation of each measured column from the orbits
    deviation: Tensor  # (n,) that of an encoded state
    leads: Tensor  # (T,) times ahead
    errors: Tensor  # (levels, T, m) quantiles of the held-out forecasts' absolute errors

    def __init__(self) -> None:
        super().__init__()
        self._declare("noise", "deviation", "leads", "errors")
        self.step: float | None = None  # between rows, if they were evenly spaced
        self.stride = 1  # a forecast's start is fitted to one row in this many
        self.memory = 0  # the rows over which the field is trusted more than the measurements
        self.tolerance: float | None = None  # of the integrator

    def get_extra_state(self) -> Tensor:
        return encode_json({k: vars(self)[k] for k in ("step", "stride", "memory", "tolerance")})

    def set_extra_state(self, state: Tensor) -> None:
        vars(self).update(decode_json(state))
