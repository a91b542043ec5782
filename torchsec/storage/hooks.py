"""What happens around the loading of a field's state dict."""

from typing import Any

import torch

from torchsec.tensors.arrays import plain_tensors


def fold_loaded(field: Any, _: Any) -> None:
    """A field that does not train reads its table alone, so trained coefficients go into it."""
    if field.trainable or not field.is_fitted or field.table.is_meta:
        return
    if not torch.equal(field.coefficients, field.folded):
        with plain_tensors(field.table.device):
            table = field._refolded(field.table.dtype)
            field._assign(table=table, folded=field.coefficients.clone())
