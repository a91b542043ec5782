"""What a fit to recordings knows about starting a forecast."""

from torch import Tensor

from torchsec.storage.state import FittedModule, decode_json, encode_json


class Forecaster(FittedModule):
    """Empty after a fit to arrows, whose forecasts start at the last row."""

    noise: Tensor  # (m,) the deviation of each measured column from the orbits
    deviation: Tensor  # (n,) that of an encoded state

    def __init__(self) -> None:
        super().__init__()
        self._declare("noise", "deviation")
        self.step: float | None = None  # between rows, if they were evenly spaced
        self.memory = 0  # the rows over which the field is trusted more than the measurements

    def get_extra_state(self) -> Tensor:
        return encode_json({"step": self.step, "memory": self.memory})

    def set_extra_state(self, state: Tensor) -> None:
        vars(self).update(decode_json(state))
