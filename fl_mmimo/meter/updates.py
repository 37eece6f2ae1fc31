"""Count the parameters that each step of training updates, by torch.optim or by hand."""

import re
from collections.abc import Sequence
from typing import Any

import torch

_WRITES = re.compile(
    r"(_foreach_)?(add|sub|addcdiv|addcmul|lerp|copy)_|_fused_(sgd|adamw?|adagrad)_"
)
_PLAIN = (torch.Tensor, torch.nn.Parameter)


def may_update(operator_name: str) -> bool:
    """Whether an optimiser may write its step into the parameters with this operator."""
    return bool(_WRITES.fullmatch(operator_name))


class UpdateCounter:
    """Counts a parameter once for each backward pass after which it is written in place."""

    def __init__(self) -> None:
        self.count, self._backward_pass = 0, -1
        self._weights: set[int] = set()  # by address, which `parameter.data` shares
        self._written: set[int] = set()

    def saw_product(self, arguments: Sequence[Any], backward_pass: int) -> None:
        """Take note of a product's weights, or of a new backward pass. A forward pass is -1."""
        if backward_pass == -1:
            for each in arguments:
                if type(each) in _PLAIN and each.requires_grad:
                    whole = each if each._base is None else each._base
                    if whole.is_leaf and _has_address(whole):
                        self._weights.add(whole.data_ptr())
        elif backward_pass != self._backward_pass:
            self._backward_pass, self._written = backward_pass, set()

    def saw_write(self, targets: Any) -> None:
        """Count the parameters among an operator's targets, which are a tensor or a list."""
        if self._backward_pass == -1:  # this loads a model
            return
        for each in targets if isinstance(targets, list | tuple) else (targets,):
            if not _has_address(each) or (address := each.data_ptr()) in self._written:
                continue
            if address in self._weights or (each.requires_grad and each.is_leaf):
                self._written.add(address)
                self.count += each.numel()


def _has_address(tensor: Any) -> bool:
    return type(tensor) in _PLAIN and tensor.layout is torch.strided and not tensor.is_nested
