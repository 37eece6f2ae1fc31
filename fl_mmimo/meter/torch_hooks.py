"""Listen to torch's operators and backward passes. All use of torch's private parts is here.

A dispatch mode would send every operator through Python, which doubles the time of a small
network. So only the operators of interest get a kernel, on a dispatch key that torch leaves unused
and that is switched on for a listening thread. That key lies below autograd, autocast and vmap, so
the kernels see the products that really run, on any device.
"""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, Protocol, cast

import torch
from torch._subclasses.fake_tensor import is_fake
from torch._subclasses.functional_tensor import FunctionalTensor


class Listener(Protocol):
    """The receiver of the operators that torch runs in a thread."""

    def before_backward(self, leaves: Sequence[Any], nodes: int) -> None:
        """A backward pass is about to run through so many nodes, to these tensors."""


Handler = Callable[[Any, Sequence[Any], Any], None]  # gets a listener, the arguments and the result
HandlerOf = Callable[[str, str, bool], Handler | None]  # by namespace, name, and being composite

_C: Any = torch._C
_KEY_NAME = "Fake"
_KEY = _C._parse_dispatch_key(_KEY_NAME)
_switch = _C._dispatch_tls_set_dispatch_key_included
_PLAIN = (torch.Tensor, torch.nn.Parameter)
_LOCK = threading.Lock()
_examined: set[str] = set()


class _Thread(threading.local):
    listeners: tuple[Listener, ...] = ()


_OWN = _Thread()


@contextmanager
def listening(listener: Listener, handler_of: HandlerOf) -> Iterator[None]:
    """Report this thread's operators during the block, each through its handler if it has one."""
    with _LOCK:  # a new operator comes with a module, a library or a definition in Python
        sources = sys.modules, torch.ops.loaded_libraries, torch.library._defs
        _register_kernels(handler_of, sum(map(len, sources)))
    _OWN.listeners = (*_OWN.listeners, listener)
    _switch(_KEY, True)
    try:
        yield
    finally:
        _OWN.listeners = tuple(each for each in _OWN.listeners if each is not listener)
        _switch(_KEY, bool(_OWN.listeners))


def next_node() -> int:
    """The number that autograd will give to this thread's next forward operator."""
    return int(_C._autograd._get_sequence_nr())


def backward_node() -> int | None:
    """The number of the forward operator whose gradient is being computed, if any is."""
    node = _C._current_autograd_node()
    return None if node is None else int(node._sequence_nr())


def has_values(tensor: Any) -> bool:
    """Whether a tensor holds values, and not only a shape as when torch.compile traces."""
    is_plain = type(tensor) in _PLAIN and not torch._is_functional_tensor(tensor)
    # In torch 2.4, is_fake doesn't see through the wrapper with which a graph is traced.
    return not tensor.is_meta and (
        is_plain or not (isinstance(tensor, FunctionalTensor) or is_fake(tensor))
    )


def address_of(tensor: Any) -> int | None:
    """Where an ordinary tensor's values are, which its `.data` shares."""
    is_plain = type(tensor) in _PLAIN and tensor.layout is torch.strided and not tensor.is_nested
    return int(tensor.data_ptr()) if is_plain and _C._has_storage(tensor) else None


def complex_part(tensor: Any) -> int | None:
    """0 if a tensor is the real part of a complex one, and 1 if it is the imaginary part."""
    whole = tensor._base
    return None if whole is None or not whole.is_complex() else int(tensor.storage_offset() % 2)


@cache
def _register_kernels(handler_of: HandlerOf, _sources: int) -> None:
    _install()
    for full_name in set(_C._dispatch_get_all_op_names()) - _examined:
        _examined.add(full_name)
        namespace, _, name = full_name.partition("::")
        is_composite = _C._dispatch_has_kernel_for_dispatch_key(
            full_name, "CompositeImplicitAutograd"
        )
        if handler := handler_of(namespace, name.partition(".")[0], is_composite):
            _library(namespace).impl(name, _kernel(namespace, name, handler), _KEY_NAME)


@cache
def _library(namespace: str) -> Any:
    return torch.library.Library(namespace, "IMPL", _KEY_NAME)  # its kernels last as long as it


@cache
def _install() -> None:
    """Let all other operators pass the key, and have backward passes announced."""
    _library("_").m.fallback_fallthrough()
    operators: Any = torch._ops  # those that take functions are dispatched in Python
    operators._HIGHER_ORDER_OP_DEFAULT_FALLTHROUGH_DISPATCH_KEYS.append(_KEY)
    for each in operators._higher_order_ops.values():
        each.fallthrough(_KEY)
    autograd: Any = torch.autograd
    run = autograd._engine_run_backward

    def run_backward(outputs: Sequence[Any], *args: Any, **kwargs: Any) -> Any:
        if not _OWN.listeners:
            return run(outputs, *args, **kwargs)
        leaves, nodes = _graph_of(outputs)
        for listener in _OWN.listeners:
            listener.before_backward(leaves, nodes)
        with autograd.set_multithreading_enabled(False):  # a GPU's would run in another thread
            return run(outputs, *args, **kwargs)

    autograd._engine_run_backward = _never_compiled(run_backward)


def _graph_of(outputs: Sequence[Any]) -> tuple[list[Any], int]:
    """The tensors to which gradients flow from these, and the count of nodes on the way."""
    waiting = [node for each in outputs if (node := getattr(each, "grad_fn", None)) is not None]
    seen, leaves = {None, *waiting}, []
    while waiting:
        node = waiting.pop()
        if not (following := node.next_functions) and hasattr(node, "variable"):
            leaves.append(node.variable)
        for each, _ in following:
            if each not in seen:
                seen.add(each)
                waiting.append(each)
    return leaves, len(seen)


def _kernel(namespace: str, name: str, handler: Handler) -> Callable[..., Any]:
    packet, _, overload = name.partition(".")

    @cache
    def operator() -> Any:
        return getattr(getattr(getattr(torch.ops, namespace), packet), overload or "default")._op

    def kernel(*args: Any, **kwargs: Any) -> Any:
        _switch(_KEY, False)  # the operators that make up this one differ between devices
        try:
            result = operator()(*args, **kwargs)
            for listener in _OWN.listeners:
                handler(listener, args, result)
        finally:
            _switch(_KEY, True)
        return result

    return _never_compiled(kernel)


def _never_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep torch.compile out of a function. Its public way takes seconds to load."""
    frames = _C._dynamo.eval_frame
    if not hasattr(frames, "set_code_exec_strategy"):  # before torch 2.7
        return cast(Callable[..., Any], vars(torch)["_disable_dynamo"](function))
    never = frames._FrameExecStrategy(frames._FrameAction.SKIP, frames._FrameAction.SKIP)
    frames.set_code_exec_strategy(function.__code__, never)
    return function
