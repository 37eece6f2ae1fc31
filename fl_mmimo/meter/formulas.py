"""The FLOPs of torch's heavy operators, from the shapes of their arguments.

A multiply-add is two FLOPs. Nonlinearities, norms, pooling and optimiser steps are left out, as
in a count by hand. A backward pass counts one forward pass for each gradient that is needed.
"""

import re
from collections.abc import Callable, Sequence
from math import prod
from typing import Any

Formula = Callable[[Sequence[Any], Any], int]  # from an operator's arguments and its result

# Operators of torch's own that do more than a few FLOPs for each value that they touch.
_HEAVY = re.compile(
    r"conv(?!ert)|(mm|mv|matmul|linear)(_|$)|attention|rnn|lstm|transformer|fft_[cr]2|ctc_loss"
    r"|[cp]dist|euclidean|linalg_(?!check|vector_norm|cross|_)|cholesky|solve|geqrf|ormqr"
)
_LIGHT = re.compile(r"upsample|fused_lstm_cell|flatten_weight|reorder|^_use_")
_LIGHT_NAMESPACES = ("profiler", "prim", "c10d", "_c10d_functional")


def is_heavy(namespace: str, name: str) -> bool:
    """Whether an operator without a formula must be named. Of a library's own, nothing is known."""
    if namespace != "aten":
        return namespace not in _LIGHT_NAMESPACES
    return bool(_HEAVY.search(name)) and not _LIGHT.search(name)


def _product(first: int) -> Formula:
    """The formula for a product of matrices or vectors, which begin at the argument `first`."""

    def flops(args: Sequence[Any], _: Any) -> int:
        left, right = args[first], args[first + 1]
        if _is_sparse(right):
            return 2 * int(right._nnz() * left.shape[-2])
        values = left._nnz() if _is_sparse(left) else left.numel()
        return 2 * int(values * (right.shape[-1] if right.dim() > 1 else 1))

    return flops


def _is_sparse(tensor: Any) -> bool:
    return bool(tensor.is_sparse or tensor.is_sparse_csr)


def _outer(args: Sequence[Any], result: Any) -> int:
    """The FLOPs of a product by broadcasting, as einsum writes per-sample gradients."""
    size = result.numel()
    if not hasattr(args[1], "numel") or not all(1 < _stored(each) < size for each in args[:2]):
        return 0
    return 2 * int(size)


def _stored(tensor: Any) -> int:
    """The number of values that a tensor stores, which for an expanded one is below its size.

    The backward pass of a sum expands its gradient without copying it.
    """
    if _is_sparse(tensor) or tensor.is_contiguous():
        return int(tensor.numel())
    return prod(length for length, step in zip(tensor.shape, tensor.stride(), strict=True) if step)


def _one_convolution(weight: Any, input_: Any, output: Any, transposed: bool) -> int:
    # The weight has only one group's input channels, so groups need no term of their own.
    swept = (input_ if transposed else output).shape
    return 2 * int(weight.numel() * swept[0] * prod(swept[2:]))


def _convolution(args: Sequence[Any], result: Any) -> int:
    return _one_convolution(args[1], args[0], result, transposed=args[6])


def _convolution_backward(args: Sequence[Any], _: Any) -> int:
    gradients = args[10][0] + args[10][1]
    return int(gradients) * _one_convolution(args[2], args[1], args[0], transposed=args[7])


def _tokens(tensor: Any) -> int:
    return int(tensor.numel() // tensor.size(-1))


def _lstm(args: Sequence[Any], _: Any) -> int:
    return 2 * _tokens(args[0]) * int(args[1].numel() + args[2].numel())


def _lstm_backward(args: Sequence[Any], _: Any) -> int:
    input_, from_input, from_state = args[:3]
    weights = from_input.numel() * (from_input.requires_grad + input_.requires_grad)
    weights += from_state.numel() * (from_state.requires_grad + 1)
    return 2 * _tokens(input_) * int(weights)


def _attention(args: Sequence[Any], _: Any) -> int:
    query, key, value = args[:3]
    return 2 * _tokens(query) * int(key.shape[-2] * (query.shape[-1] + value.shape[-1]))


def _attention_backward(args: Sequence[Any], _: Any) -> int:
    query, key, value = args[1:4]
    of_scores = query.requires_grad + key.requires_grad
    widths = query.shape[-1] * of_scores + value.shape[-1] * (value.requires_grad + (of_scores > 0))
    return 2 * _tokens(query) * int(key.shape[-2] * widths)


def _self_attention(query: Any, key: Any) -> int:
    """The FLOPs of attention with its four projections. The sequences may differ in length."""
    width = query.size(-1)
    pairs = sum(
        len(own) * len(seen) for own, seen in zip(query.unbind(), key.unbind(), strict=True)
    )
    return 4 * int(width**2 * (_tokens(query) + _tokens(key)) + width * pairs)


def _fused_attention(args: Sequence[Any], _: Any) -> int:
    return _self_attention(args[0], args[1])


def _encoder_layer(args: Sequence[Any], _: Any) -> int:
    feed_forward = args[14].numel() + args[16].numel()
    return _self_attention(args[0], args[0]) + 2 * _tokens(args[0]) * int(feed_forward)


def activations_of(formula: Formula, args: Sequence[Any], result: Any) -> int:
    """The outputs of the products within a forward operator. Fused attention stores no scores."""
    if formula is _lstm:
        return _tokens(args[0]) * int(args[1].shape[0] + args[2].shape[0])
    if formula is _encoder_layer:
        return _tokens(args[0]) * int(5 * args[0].size(-1) + args[14].shape[0])
    if formula is _fused_attention:
        return 2 * int(args[0].numel() + args[1].numel())
    return int(result.numel()) if hasattr(result, "numel") else 0


_ATTENTIONS = [
    f"_scaled_dot_product_{kind}"
    for kind in (
        "flash_attention_for_cpu",
        "flash_attention",
        "efficient_attention",
        "cudnn_attention",
    )
]
# Operators that take functions. Those of flex_attention only adjust its scores.
HIGHER_ORDER: dict[str, Formula] = {
    "flex_attention": _attention,
    "flex_attention_backward": lambda args, _: 2 * _attention(args, None),
}
FORMULAS: dict[str, Formula] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot", "_int_mm"), _product(0)),
    **dict.fromkeys(("addmm", "addbmm", "baddbmm", "addmv"), _product(1)),
    **dict.fromkeys(("_addmm_activation", "_sparse_addmm"), _product(1)),
    "addr": lambda _, result: 2 * result.numel(),
    **dict.fromkeys(("mul", "sub"), _outer),
    **dict.fromkeys(("convolution", "_convolution"), _convolution),
    "convolution_backward": _convolution_backward,
    "mkldnn_rnn_layer": _lstm,
    "mkldnn_rnn_layer_backward": _lstm_backward,
    **dict.fromkeys(_ATTENTIONS, _attention),
    **{f"{name}_backward": _attention_backward for name in _ATTENTIONS},
    "_native_multi_head_attention": _fused_attention,
    "_transformer_encoder_layer_fwd": _encoder_layer,
}
