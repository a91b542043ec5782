"""What happens around the loading of a field's state dict."""

import warnings
from typing import Any

import torch
from torch import nn

from torchsec.storage.files import check_version
from torchsec.storage.state import decode_json
from torchsec.support.errors import FitWarning
from torchsec.tensors.arrays import plain_tensors

# The submodules that have grown since each format version. What it lacks of them is empty.
GROWN = {
    1: ("terms", "forecaster", "invariants"),
    2: ("forecaster", "invariants"),
    3: ("invariants",),
}


def prepare(field: nn.Module, state_dict: Any, prefix: str) -> None:
    """Check a state dict before anything is changed, and bring an old one up to date."""
    if (extra := state_dict.get(prefix + "_extra_state")) is not None:
        version = decode_json(extra).get("format_version")
        check_version(version, "This state dict")
        for name in GROWN.get(int(version), ()):
            empty = type(getattr(field, name))().state_dict(prefix=f"{prefix}{name}.")
            state_dict.update({key: x for key, x in empty.items() if key not in state_dict})
    table = state_dict.get(prefix + "table")
    if isinstance(table, torch.Tensor) and table.numel() and table.element_size() < 4:
        warnings.warn(
            f"This state dict was rounded to {table.dtype}, which cannot hold a field. Load a "
            "float32 copy, or fit again.",
            FitWarning,
            stacklevel=2,
        )
    # Part of another model would leave neither that one nor this.
    own = field.state_dict(prefix=prefix)
    own = {k: x for k, x in own.items() if not k.startswith(prefix + "coordinates.steps.")}
    shapes = (x.shape == getattr(state_dict.get(k, x), "shape", None) for k, x in own.items())
    if (missing := [key for key in own if key not in state_dict]) and not all(shapes):
        raise RuntimeError(f"The state dict is of another model, and lacks {missing}.")


def fold_loaded(field: Any, _: Any) -> None:
    """Give the parts one device and dtype, and fold trained coefficients into the table."""
    # Parts that were empty, or that the state made, know nothing of where the field is.
    field.to(field.table.device, vars(field).pop("_dtype_before_load", field.table.dtype))
    # A field that does not train reads its table alone.
    if field.trainable or not field.is_fitted or field.table.is_meta:
        return
    if not torch.equal(field.coefficients, field.folded):
        with plain_tensors(field.table.device):
            table, trend = field._refolded(field.table.dtype)
            field._assign(table=table, folded=field.coefficients.clone())
            field.terms._assign(trend=trend)
