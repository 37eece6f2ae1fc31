"""Count the FLOPs, activations and updates of a turn in torch. Importing this imports torch."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import Enum
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _pop_mode, _push_mode
from torch.utils._pytree import tree_leaves

from fl_mmimo.meter import threads
from fl_mmimo.meter.formulas import FORMULAS, HIGHER_ORDER, Formula, activations_of, is_heavy
from fl_mmimo.meter.updates import UpdateCounter, may_update

_PLAIN = torch.Tensor.__torch_dispatch__
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


class _Kind(Enum):
    LIGHT = 1
    COMPOSITE = 2  # made of others; autograd takes it apart before we see it, unless it is off
    UNKNOWN = 3
    WRITE = 4  # light, and perhaps an optimiser's step


_TREATMENTS: dict[Any, _Kind | Formula] = {}


class FlopCounter(TorchDispatchMode):
    """Counts the work of each operator that torch dispatches.

    torch's own counter gives LSTMs and attention nothing, and is several times slower.
    """

    supports_higher_order_operators = True

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.flops = self.operators = 0
        self.activations, self.updates, self.saw_backward = 0.0, UpdateCounter(), False
        self.uncounted: set[str] = set()

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        """Let torch.compile work as it does without us. Its code still calls torch's products."""
        return True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Decline torch's guard against torch.compile, which loads it and slows every operator."""
        frames: Any = torch._C._dynamo.eval_frame
        if not hasattr(frames, "set_code_exec_strategy"):
            return True
        never = frames._FrameExecStrategy(frames._FrameAction.SKIP, frames._FrameAction.SKIP)
        frames.set_code_exec_strategy(cls.__torch_dispatch__.__code__, never)
        return False

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if types and any(each.__torch_dispatch__ is not _PLAIN for each in types):
            return NotImplemented  # a jagged tensor, say, first turns this into plain operators
        self.operators += 1
        treatment = _TREATMENTS.get(func) or _TREATMENTS.setdefault(func, _treatment(func))
        if treatment is _Kind.WRITE:
            self.updates.saw_write(args[0])
        if treatment is _Kind.LIGHT or treatment is _Kind.WRITE:
            return func(*args, **kwargs) if kwargs else func(*args)
        if treatment is _Kind.COMPOSITE:
            with self:  # by the C++ kernel, as the Python ones may round differently
                return func._op_dk(_COMPOSITE, *args, **kwargs or {})
        result = func(*args, **kwargs or {})
        if any(getattr(each, "is_meta", False) for each in args):  # shapes without values
            return result
        if treatment is not _Kind.UNKNOWN:
            try:
                self._count(treatment, args, result)
            except (RuntimeError, IndexError, AttributeError):  # a layout that it doesn't know
                treatment = _Kind.UNKNOWN
        if treatment is _Kind.UNKNOWN:
            self.uncounted.add(func.name())
            touched = tree_leaves((args, result))
            self.flops += sum(each.numel() for each in touched if isinstance(each, torch.Tensor))
        return result

    def _count(self, formula: Formula, args: Sequence[Any], result: Any) -> None:
        backward_pass = torch._C._current_graph_task_id()
        self.saw_backward |= backward_pass != -1
        self.flops += (flops := formula(args, result))
        self.updates.saw_product(args, backward_pass)
        if flops and backward_pass == -1:
            # A device's cost of an activation is that in training, of which this pass is a third.
            share = 1 if torch.is_grad_enabled() else 1 / 3
            self.activations += share * activations_of(formula, args, result)


@contextmanager
def counting() -> Iterator[list[FlopCounter]]:
    """Count this thread's work, and that of the threads it starts. Yields a counter for each."""
    counters = [FlopCounter()]

    @contextmanager
    def in_another_thread() -> Iterator[None]:
        counters.append(own := FlopCounter())
        _push_mode(own)  # `with` would also set flags that all threads share
        try:
            yield
        finally:
            _pop_mode()

    with counters[0], threads.running_inside(in_another_thread):
        yield counters


def _treatment(func: Any) -> _Kind | Formula:
    if not isinstance(func, torch._ops.OpOverload):  # it runs a function that we can't see into
        return HIGHER_ORDER.get(func.name(), _Kind.UNKNOWN)
    name = func.overloadpacket.__name__
    if func.namespace == "aten" and may_update(name):
        return _Kind.WRITE
    if func.namespace == "aten" and (formula := FORMULAS.get(name.removesuffix("_"))):
        return formula
    if func.namespace != "prim" and _has_kernel(func, _COMPOSITE):
        # One with a kernel of its own, such as silu_backward, would round differently in parts.
        return _Kind.LIGHT if _has_kernel(func, torch._C.DispatchKey.CPU) else _Kind.COMPOSITE
    return _Kind.UNKNOWN if is_heavy(func.namespace, name) else _Kind.LIGHT


def _has_kernel(func: Any, key: Any) -> bool:
    name = func.name()
    return torch._C._dispatch_has_kernel(name) and torch._C._dispatch_has_kernel_for_dispatch_key(
        name, key
    )
