"""The FLOPs of torch's heavy operators, from the shapes of their arguments.

A multiply-add is two FLOPs. Nonlinearities, norms, pooling and optimiser steps are left out, as
in a count by hand. A backward pass counts one forward pass for each gradient that is needed.
"""

import re
from collections.abc import Callable, Sequence
from math import prod
from typing import Any

from fl_mmimo.meter.torch_hooks import complex_part

Formula = Callable[[Sequence[Any], Any], int]  # from an operator's arguments and its result

# Operators of torch's own that do more than a few FLOPs for each value that they touch.
_HEAVY = re.compile(
    r"conv(?!ert)|(mm|mv|matmul|linear)(_|$)|attention|rnn|lstm|transformer|fft_[cr]2|ctc_loss"
    r"|[cp]dist|euclidean|linalg_(?!check|vector_norm|cross|_)|cholesky|solve|geqrf|ormqr"
)
_LIGHT = re.compile(r"upsample|fused_lstm_cell|flatten_weight|reorder|^_use_")
_LIGHT_NAMESPACES = ("profiler", "prim", "inductor", "c10d", "_c10d_functional")
_LSTM = 2  # among the modes of cuDNN and MIOpen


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
            return 2 * stored_values(right) * int(left.shape[-2])
        values = stored_values(left) if _is_sparse(left) else left.numel()
        return 2 * int(values * (right.shape[-1] if right.dim() > 1 else 1))

    return flops


def _grouped(args: Sequence[Any], _: Any) -> int:
    """The FLOPs of products in groups. A flat operand is split among the groups."""
    left, right = args[:2]
    return 2 * int(prod(left.shape[-right.dim() :]) * right.shape[-1])


def _linear(args: Sequence[Any], _: Any) -> int:
    return 2 * _tokens(args[0]) * int(args[1].numel())


def _linear_backward(args: Sequence[Any], _: Any) -> int:
    return 2 * _tokens(args[0]) * int(args[2].numel() * sum(args[3][:2]))


def _is_sparse(tensor: Any) -> bool:
    return bool(tensor.is_sparse or tensor.is_sparse_csr)


def _outer(args: Sequence[Any], result: Any) -> int:
    """The FLOPs of a product by broadcasting, as einsum writes per-sample gradients."""
    size = result.numel()
    if args[0].numel() == size and args[0].is_contiguous():
        return 0
    if not hasattr(args[1], "numel") or not all(1 < stored_values(x) < size for x in args[:2]):
        return 0
    return 2 * int(size)


def stored_values(tensor: Any) -> int:
    """The number of values that a tensor stores, which is below its size if sparse or expanded.

    The backward pass of a sum expands its gradient without copying it.
    """
    if _is_sparse(tensor):
        return int((tensor.coalesce() if tensor.is_sparse else tensor).values().numel())
    if tensor.is_contiguous():
        return int(tensor.numel())
    return prod(length for length, step in zip(tensor.shape, tensor.stride(), strict=True) if step)


def _one_convolution(weight: Any, input_: Any, output: Any, transposed: bool) -> int:
    # The weight has only one group's input channels, so groups need no term of their own.
    swept = (input_ if transposed else output).shape
    flops = 2 * int(weight.numel() * swept[0] * prod(swept[2:]))
    if None in (parts := (complex_part(weight), complex_part(input_))):
        return flops
    # A complex convolution counts as four real ones. torch runs three: two of like parts, and one
    # of their sums. Written out, it is two of like parts and two of unlike ones.
    return flops * (3 if parts[0] == parts[1] else 1) // 2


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


def _matrices(weights: Sequence[Any]) -> list[Any]:
    return [each for each in weights if each.dim() == 2]


def _stacked_rnn(weights_at: int) -> Formula:
    """The formula for all layers of a recurrent network on a GPU."""
    return lambda args, _: (
        2 * _tokens(args[0]) * sum(w.numel() for w in _matrices(args[weights_at]))
    )


def _stacked_rnn_backward(
    input_: Any, state: Any, weights: Sequence[Any], layers: int, counts_first_step: bool
) -> int:
    """The FLOPs of the gradients that are needed, which a GPU's kernels may exceed.

    `state` is the first hidden state, [layer and direction, sample, unit].
    """
    matrices, tokens, multiply_adds = _matrices(weights), _tokens(input_), 0
    in_a_cell, in_a_layer = len(matrices) // len(state), len(matrices) // layers
    later_tokens = tokens - (0 if counts_first_step or state.requires_grad else state.shape[1])
    for at, matrix in enumerate(matrices):
        below = [input_, *matrices[: at - at % in_a_layer]]
        # A cell has a matrix for its input, one for its state, and perhaps a projection.
        to_operand = (tokens * any(each.requires_grad for each in below), later_tokens, tokens)
        multiply_adds += matrix.numel() * (
            tokens * matrix.requires_grad + to_operand[at % in_a_cell]
        )
    return 2 * int(multiply_adds)


def _cudnn_backward(layers_at: int) -> Formula:
    def flops(args: Sequence[Any], _: Any) -> int:
        # The count follows the CPU's, whose kernel for plain LSTMs skips no first step.
        is_plain = args[10] == _LSTM and args[0].dim() == 3 and args[4].shape == args[5].shape
        return _stacked_rnn_backward(args[0], args[4], args[1], args[layers_at], is_plain)

    return flops


def _mps_lstm_backward(args: Sequence[Any], _: Any) -> int:
    return _stacked_rnn_backward(args[5], args[7][0], args[8], args[10], counts_first_step=True)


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
    if formula in (_cudnn_rnn, _mps_lstm):
        weights = args[1 if formula is _cudnn_rnn else 2]
        return _tokens(args[0]) * sum(len(each) for each in _matrices(weights))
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
        "fused_attention_overrideable",
    )
]
_cudnn_rnn, _mps_lstm = _stacked_rnn(1), _stacked_rnn(2)
FORMULAS: dict[str, Formula] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "vdot", "_int_mm"), _product(0)),
    **dict.fromkeys(("_scaled_mm", "_scaled_mm_v2"), _product(0)),
    **dict.fromkeys(("_grouped_mm", "_scaled_grouped_mm", "_scaled_grouped_mm_v2"), _grouped),
    "linear": _linear,
    "linear_backward": _linear_backward,
    **dict.fromkeys(("addmm", "addbmm", "baddbmm", "addmv"), _product(1)),
    **dict.fromkeys(("_addmm_activation", "_sparse_addmm"), _product(1)),
    "addr": lambda _, result: 2 * result.numel(),
    **dict.fromkeys(("mul", "sub"), _outer),
    **dict.fromkeys(("convolution", "_convolution"), _convolution),
    "convolution_backward": _convolution_backward,
    "mkldnn_rnn_layer": _lstm,
    "mkldnn_rnn_layer_backward": _lstm_backward,
    **dict.fromkeys(("_cudnn_rnn", "miopen_rnn"), _cudnn_rnn),
    "_cudnn_rnn_backward": _cudnn_backward(layers_at=13),
    "miopen_rnn_backward": _cudnn_backward(layers_at=12),
    "_lstm_mps": _mps_lstm,
    "lstm_mps_backward": _mps_lstm_backward,
    **dict.fromkeys((*_ATTENTIONS, "_scaled_dot_product_attention_math_for_mps"), _attention),
    **{f"{name}_backward": _attention_backward for name in _ATTENTIONS},
    "_native_multi_head_attention": _fused_attention,
    "_transformer_encoder_layer_fwd": _encoder_layer,
}
