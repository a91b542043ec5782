"""softmax(bias + queries @ keys) @ values, in memory that does not grow as batch x landmarks."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad, scaled_dot_product_attention

from torchsec.tensors.arrays import row_chunks
from torchsec.tensors.precision import differentiated

# Up to this many weights, a plain softmax has less overhead than the fused kernel.
PLAIN_WEIGHTS = 2**17
# With fewer columns than this, BLAS is several times faster if they are the left factor's rows.
NARROW = 16
# A chunk on a GPU, 64 MB in float64: there launches cost more than a miss of the cache.
DEVICE_WEIGHTS = 2**23


def softmax_weights(queries: Tensor, keys: Tensor, bias: Tensor) -> Tensor:
    """(B, n) from queries (B, d), keys (d, n) and bias (n,)."""
    return torch.addmm(bias, queries, keys).softmax(-1)


def attend(queries: Tensor, keys: Tensor, bias: Tensor, values: Tensor) -> Tensor:
    """(B, k) from values (n, k). Differentiable to any order, in both modes."""
    if torch.compiler.is_compiling():
        return (_fused if _fusable(queries) else _chunked_op)(queries, keys, bias, values)
    if queries.shape[0] * bias.shape[0] <= PLAIN_WEIGHTS:
        return _average(softmax_weights(queries, keys, bias), values)
    inputs = queries, keys, bias, values
    # Applying a Function costs as much as a hundred rows, so it is left out where it can be.
    return _Attention.apply(*inputs) if differentiated(*inputs) else _large(*inputs)


def _fusable(queries: Tensor) -> bool:
    """Elsewhere torch has no fused kernel, and its stand-in holds all the weights."""
    return queries.is_cpu or (queries.is_cuda and queries.dtype is torch.float32)


def _average(weights: Tensor, values: Tensor) -> Tensor:
    return (values.T @ weights.T).T.contiguous() if values.shape[1] < NARROW else weights @ values


def _large(queries: Tensor, keys: Tensor, bias: Tensor, values: Tensor) -> Tensor:
    # Padding narrow keys to the width of wide values would waste half the work.
    if _fusable(queries) and values.shape[1] <= keys.shape[0] + 16:
        return _fused(queries, keys, bias, values)
    return _chunked(queries, keys, bias, values)


def _fused(queries: Tensor, keys: Tensor, bias: Tensor, values: Tensor) -> Tensor:
    # The bias becomes one more key column. Fused kernels want one width, a multiple of 8.
    d, k = keys.shape[0], values.shape[1]
    width = -(-max(d + 1, k) // 8) * 8
    queries = pad(queries, (0, width - d), value=1.0)
    keys = pad(torch.cat([keys.T, bias[:, None]], 1), (0, width - d - 1))
    values = pad(values, (0, width - k))
    queries, keys, values = (x.contiguous()[None, None] for x in (queries, keys, values))
    # Slicing the rows, even whole, would bind an exported batch size in torch 2.6.
    return scaled_dot_product_attention(queries, keys, values, scale=1.0)[0, 0].narrow(1, 0, k)


def _chunked(queries: Tensor, keys: Tensor, bias: Tensor, values: Tensor) -> Tensor:
    out = queries.new_empty(len(queries), values.shape[1])
    floats = 4 * PLAIN_WEIGHTS if queries.is_cpu else DEVICE_WEIGHTS
    for rows in row_chunks(len(queries), len(bias), floats):
        out[rows] = _average(softmax_weights(queries[rows], keys, bias), values)
    return out


def _put_rows(out: Tensor | None, rows: slice, part: Tensor, n_rows: int) -> Tensor:
    """Gather chunks in one tensor made like the first, which keeps any vmap level."""
    out = part.new_zeros(n_rows, part.shape[1]) if out is None else out
    out[rows] = part
    return out


def _gradients(grad: Tensor, inputs: Sequence[Tensor], needed: Sequence[bool]) -> tuple[Any, ...]:
    queries, keys, bias, values = inputs
    to_queries = None
    totals: list[Any] = [0 if need else None for need in needed[1:]]
    for rows in row_chunks(len(queries), len(bias)):
        weights = softmax_weights(queries[rows], keys, bias)
        if needed[3]:
            totals[2] = totals[2] + weights.T @ grad[rows]
        if not any(needed[:3]):
            continue
        to_logits = softmax_derivative(weights, grad[rows] @ values.T)
        if needed[0]:
            to_queries = _put_rows(to_queries, rows, to_logits @ keys.T, len(queries))
        if needed[1]:
            totals[0] = totals[0] + queries[rows].T @ to_logits
        if needed[2]:
            totals[1] = totals[1] + to_logits.sum(0)
    return to_queries, *totals


class _Attention(torch.autograd.Function):
    """The fused kernel has no second or forward derivative, so these recompute it in chunks."""

    @staticmethod
    def forward(queries: Tensor, keys: Tensor, bias: Tensor, values: Tensor) -> Tensor:
        return _large(queries, keys, bias, values).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _gradients(grad, ctx.saved_tensors, ctx.needs_input_grad)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor | None:
        queries, keys, bias, values = ctx.saved_tensors
        d_queries, d_keys, d_bias, d_values = tangents
        out = None
        for rows in row_chunks(len(queries), len(bias)):
            weights = softmax_weights(queries[rows], keys, bias)
            d_logits = d_queries[rows] @ keys + queries[rows] @ d_keys + d_bias
            part = softmax_derivative(weights, d_logits) @ values + weights @ d_values
            out = _put_rows(out, rows, part, len(queries))
        return out

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:
        if any(dim is not None for dim in in_dims[1:]):
            plain = torch.vmap(lambda q, k, b, v: softmax_weights(q, k, b) @ v, in_dims)
            return plain(*inputs), 0
        queries = inputs[0].movedim(in_dims[0] or 0, 0)
        return attend(queries.flatten(0, 1), *inputs[1:]).unflatten(0, queries.shape[:2]), 0


# A compiler would unroll the chunks for one batch size, so it sees them as single operators.
_chunked_op = torch.library.custom_op("torchsec::attend", _chunked, mutates_args=())


@torch.library.custom_op(
    "torchsec::attend_backward",
    mutates_args=(),
    schema="(Tensor grad, Tensor[] inputs, bool[] needed) -> Tensor[]",
)
def _gradients_op(grad: Tensor, inputs: list[Tensor], needed: list[bool]) -> list[Tensor]:
    return [x.contiguous() for x in _gradients(grad, inputs, needed) if x is not None]


def _op_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    found = iter(_gradients_op(grad, list(ctx.saved_tensors), list(ctx.needs_input_grad)))
    return tuple(next(found) if need else None for need in ctx.needs_input_grad)


_chunked_op.register_fake(lambda q, k, b, v: q.new_empty(q.shape[0], v.shape[1]))
_chunked_op.register_autograd(
    _op_backward, setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs)
)
_gradients_op.register_fake(
    lambda _, inputs, needed: [x.new_empty(x.shape) for x in compress(inputs, needed)]
)


def softmax_derivative(weights: Tensor, direction: Tensor) -> Tensor:
    """The change w * (z - sum w z) of softmax weights w (B, n) as their logits move by z."""
    return weights * (direction - (weights * direction).sum(1, keepdim=True))


def attend_with_jacobian(
    queries: Tensor, keys: Tensor, bias: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """The result (B, k) and its Jacobian (B, k, d): the covariance of values and keys."""
    (d, n), k = keys.shape, values.shape[1]
    if k * d <= 1024:
        products = (values[:, :, None] * keys.T[:, None, :]).flatten(1)
        moments = attend(queries, keys, bias, torch.cat([values, keys.T, products], 1))
        mean, mean_key, second = moments.split([k, d, k * d], 1)
        return mean, second.unflatten(1, (k, d)) - mean[:, :, None] * mean_key[:, None, :]
    means, jacobians = [], []
    for rows in row_chunks(len(queries), n * d):
        weights = softmax_weights(queries[rows], keys, bias)
        centred = keys - (weights @ keys.T)[:, :, None]
        means.append(weights @ values)
        jacobians.append(((centred * weights[:, None, :]) @ values).mT)
    return torch.cat(means), torch.cat(jacobians)
