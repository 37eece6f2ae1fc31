"""Count the parameters that each step of training updates, by torch.optim or by hand."""

import re
from collections.abc import Sequence
from typing import Any

import torch

from fl_mmimo.meter.formulas import stored_values
from fl_mmimo.meter.torch_hooks import address_of

_WHOLE = re.compile(
    r"(_foreach_)?(add|sub|addcdiv|addcmul|lerp|copy)_|_fused_(sgd|adamw?|adagrad)_"
)
_ROWS = {"index_put_": 2, "index_add_": 3, "index_copy_": 3}


def written_by(operator_name: str) -> int | None:
    """For an operator that can write a step into parameters, the place of the step's argument."""
    return 1 if _WHOLE.fullmatch(operator_name) else _ROWS.get(operator_name)


class UpdateCounter:
    """Counts a tensor once when it is written or replaced, if it has had a gradient since."""

    def __init__(self) -> None:
        self.count = 0
        # By address: the tensor, and its values as they were, which keeps that address in use.
        self._due: dict[int, tuple[Any, Any]] = {}

    def expect(self, leaves: Sequence[Any]) -> None:
        """Take note of the tensors that are about to get a gradient."""
        if self._due:  # inputs and activations that had one would pile up
            self._due = {
                address: entry
                for address, entry in self._due.items()
                if isinstance(entry[0], torch.nn.Parameter)
            }
        for leaf in leaves:
            if address := address_of(leaf):
                self._due[address] = leaf, leaf.data

    def saw_write(self, args: Sequence[Any], source_at: int, counts: bool) -> None:
        """Count what an operator has written. Its first argument is a tensor or a list."""
        if not self._due:
            return
        targets, steps = args[0], args[source_at]
        if not isinstance(targets, list):
            targets, steps = [targets], [steps]
        for at, target in enumerate(targets):
            if self._due.pop(address_of(target) or 0, None) and counts:
                step = steps[at] if isinstance(steps, list) else None
                of_rows = source_at > 1 or getattr(step, "is_sparse", False)
                self.count += stored_values(step) if of_rows else target.numel()

    def settle(self, counts: bool = True) -> None:
        """Count the tensors whose values were replaced, as by `parameter.data = ...`."""
        for address, (leaf, before) in list(self._due.items()):
            if address_of(leaf) != address:
                del self._due[address]
                was_moved = (leaf.device, leaf.dtype) != (before.device, before.dtype)
                self.count += leaf.numel() if counts and not was_moved else 0
