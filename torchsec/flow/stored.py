"""The trend and what is known of the inputs, as part of a field's state."""

from typing import Any

import torch
from torch import Tensor

from torchsec.flow.terms import Terms, affine_forms
from torchsec.storage.state import FittedModule, decode_json, encode_json

_TERMS = ("axes", "factors", "input_centre", "input_units", "anchors")


class StoredTerms(FittedModule):
    """Empty for a field that has neither a trend nor inputs."""

    trend: Tensor  # (Q, d)
    amplitudes: Tensor  # (Q, d) the change in the trend for a unit change in its coefficients
    input_range: Tensor  # (2, k) the least and the greatest in training

    def __init__(self) -> None:
        super().__init__()
        self._declare(*_TERMS, "constants", "directions", "trend", "amplitudes", "input_range")
        self.n_driven: int | None = None
        self.held: tuple[bool, ...] = ()
        self.input_names: list[str] | None = None

    @classmethod
    def of(cls, terms: Terms, trend: Tensor, amplitudes: Tensor, ends: Tensor) -> "StoredTerms":
        stored = cls()
        stored._assign(
            **{
                name: getattr(terms, name).clone(memory_format=torch.contiguous_format)
                for name in _TERMS
            }
        )
        stored._assign(trend=trend, amplitudes=amplitudes, input_range=ends)
        constants, directions = affine_forms(terms.axes, terms.factors)
        stored._assign(constants=constants, directions=directions.contiguous())
        stored.n_driven, stored.held = terms.n_driven, (False,) * terms.n_inputs
        return stored

    @property
    def n_inputs(self) -> int:
        return len(self.held)

    def plain(self) -> Terms | None:
        if self.n_driven is None:
            return None
        self._settle()
        own: Any = self._buffers
        of_inputs = own["input_centre"], own["input_units"], own["anchors"]
        forms = own["constants"], own["directions"]
        return Terms(own["axes"], own["factors"], *of_inputs, self.n_driven, forms)

    def get_extra_state(self) -> Tensor:
        return encode_json([self.n_driven, self.held, self.input_names])

    def set_extra_state(self, state: Tensor) -> None:
        self.n_driven, held, self.input_names = decode_json(state)
        self.held = tuple(held)
