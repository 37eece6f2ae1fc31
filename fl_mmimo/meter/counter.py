"""Count the FLOPs, activations and updates of a turn in torch. Importing this imports torch."""

import bisect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import torch

from fl_mmimo.common.errors import FlMmimoError
from fl_mmimo.meter import threads, torch_hooks
from fl_mmimo.meter.formulas import FORMULAS, Formula, activations_of, is_heavy
from fl_mmimo.meter.static_flops.flops import FLOPS_OF_COMPLEX
from fl_mmimo.meter.updates import UpdateCounter, written_by


class Counter:
    """One thread's work. torch's own counter is far slower, and gives LSTMs nothing."""

    def __init__(self) -> None:
        self.flops = self.operators = 0
        self.activations, self.updates, self.saw_backward = 0.0, UpdateCounter(), False
        self.uncounted: set[str] = set()
        self._switches: list[int] = []  # the autograd nodes at which pauses began and ended

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave out this block's work, and the gradients of its operators whenever they are run."""
        if self._is_paused(None):
            yield
            return
        self.updates.settle()
        self._switches.append(torch_hooks.next_node())
        try:
            yield
        finally:
            self.updates.settle(counts=False)
            self._switches.append(torch_hooks.next_node())

    def before_backward(self, leaves: Sequence[Any], nodes: int) -> None:
        """Take note of the tensors that a step may update after this pass."""
        self.operators += 2 * nodes  # forward and backward
        self.updates.settle(counts=not self._is_paused(None))
        self.updates.expect(leaves)

    def saw_product(self, args: Sequence[Any], result: Any, *, name: str, formula: Formula) -> None:
        """Count an operator that has a formula."""
        self.operators += 1
        try:
            if not (flops := formula(args, result)):
                return
        except (RuntimeError, IndexError, AttributeError):  # a layout that it doesn't know
            self.saw_unknown(args, result, name=name)
            return
        node, first = torch_hooks.backward_node(), next(filter(torch.is_tensor, args))
        if self._is_paused(node) or not torch_hooks.has_values(first):
            return
        self.flops += flops * (FLOPS_OF_COMPLEX if first.is_complex() else 1)
        if node is None:
            # A device's cost of an activation is that in training, of which this pass is a third.
            share = 1 if torch.is_grad_enabled() else 1 / 3
            self.activations += share * activations_of(formula, args, result)
        else:
            self.saw_backward = True

    def saw_unknown(self, args: Sequence[Any], result: Any, *, name: str) -> None:
        """Name a heavy operator without a formula, and count a FLOP for each value it touches."""
        self.operators += 1
        tensors = list(_tensors_in([args, result]))
        if all(map(torch_hooks.has_values, tensors)) and not self._is_paused(
            torch_hooks.backward_node()
        ):
            self.uncounted.add(name)
            self.flops += sum(each.numel() for each in tensors)

    def saw_write(self, args: Sequence[Any], _: Any, *, source_at: int) -> None:
        """Count an operator that may be a part of an optimiser's step."""
        self.operators += 1
        self.updates.saw_write(args, source_at, counts=not self._is_paused(None))

    def _is_paused(self, node: int | None) -> bool:
        """Whether it is paused now, or was when the forward operator of this number ran."""
        passed = len(self._switches) if node is None else bisect.bisect(self._switches, node)
        return passed % 2 == 1


@contextmanager
def counting() -> Iterator[list[Counter]]:
    """Count this thread's work, and that of the threads it starts. Yields a counter for each."""
    _check_counting()
    counters: list[Counter] = []

    @contextmanager
    def in_this_thread() -> Iterator[None]:
        counters.append(own := Counter())
        try:
            with torch_hooks.listening(own, _handler_of):
                yield
        finally:
            own.updates.settle()

    with in_this_thread(), threads.running_inside(in_this_thread):
        yield counters


@cache
def _check_counting() -> None:
    """Refuse a torch whose private parts have changed so that a known product is miscounted."""
    counter = Counter()
    with torch_hooks.listening(counter, _handler_of):
        torch.ones(2, 3, device="cpu") @ torch.ones(3, 5, device="cpu")
    if counter.flops != 2 * 2 * 3 * 5:
        raise FlMmimoError(
            f"The meter miscounts under torch {torch.__version__}. Upgrade fl-mmimo, or switch "
            "the meter off and state each turn's flops."
        )


def _handler_of(namespace: str, name: str, is_composite: bool) -> torch_hooks.Handler | None:
    full_name = f"{namespace}::{name}"
    if namespace == "aten" and (source_at := written_by(name)):
        return partial(Counter.saw_write, source_at=source_at)
    if namespace == "aten" and (formula := FORMULAS.get(name.removesuffix("_"))):
        return partial(Counter.saw_product, name=full_name, formula=formula)
    if is_heavy(namespace, name) and not is_composite:  # a composite's parts are counted
        return partial(Counter.saw_unknown, name=full_name)
    return None


def _tensors_in(nest: Any) -> Iterator[Any]:
    if isinstance(nest, list | tuple):
        for each in nest:
            yield from _tensors_in(each)
    elif isinstance(nest, torch.Tensor):
        yield nest
