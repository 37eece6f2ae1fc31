"""The work of a JAX program. XLA's own analysis would count a loop's body only once."""

import importlib
import re
from collections.abc import Callable, Collection
from math import prod
from typing import Any

from fl_mmimo.common.errors import InputError
from fl_mmimo.meter.static_flops.flops import FLOPS_OF_COMPLEX, Flops

# Heavy operations without a formula, and those whose work is spread over devices or hidden.
_UNCOUNTED = re.compile(
    r"pmap|shard_map|pallas|callback|ffi|fft|solve|cholesky|^(lu|qr|svd|eigh?)$|attention|rnn"
)


def traced_flops(work: Callable[[], Any]) -> Flops:
    """The work of a function without arguments. It is traced, and not run."""
    count = _of_program(importlib.import_module("jax").make_jaxpr(work)(), (), False)
    if not count:
        raise InputError(
            "The function runs no matrix product or convolution in JAX. Count it yourself."
        )
    return Flops(count, count.activations, count.parameter_updates or None)


def _of_program(program: Any, computed_inputs: Collection[int], in_backward: bool) -> Flops:
    """The work of a program, whose inputs at these places aren't the caller's own arrays.

    A parameter is an array of the caller's to which something is added after a backward pass.
    """
    program, total, has_gradients = _opened(program), Flops(0, 0, 0), False
    made_by = {id(program.invars[at]): "" for at in computed_inputs}
    for operation in program.eqns:
        name, operands = operation.primitive.name, operation.invars
        is_backward = in_backward or "transpose(" in str(operation.source_info.name_stack)
        if name in ("add", "sub") and has_gradients and id(operands[0]) not in made_by:
            made_by[id(operands[0])] = "update"  # its result is the next step's parameter
            total += Flops(0, 0, operands[0].aval.size * (operands[0].aval.ndim > 0))
            continue
        computed = [at for at, each in enumerate(operands) if id(each) in made_by]
        if name in ("dot_general", "conv_general_dilated") or name.startswith("ragged_dot"):
            is_flipped = made_by.get(id(operands[1])) == "rev"
            result = operation.outvars[0].aval
            flops = 2 * _multiply_adds(operation, of_kernel=is_backward and not is_flipped)
            flops *= FLOPS_OF_COMPLEX if result.dtype.kind == "c" else 1
            total += Flops(flops, 0 if is_backward else result.size, 0)
        else:
            total += _of_parts(operation, computed, is_backward)
        has_gradients |= is_backward
        made_by |= dict.fromkeys(map(id, operation.outvars), name)
    return total


def _opened(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def _of_parts(operation: Any, computed: Collection[int], is_backward: bool) -> Flops:
    """The work of the programs within an operation: a call, a loop, or the dearest branch."""
    name, settings = operation.primitive.name, operation.params
    if _UNCOUNTED.search(name) and "debug" not in name:
        raise InputError(
            f"The function uses {name}, whose work can't be counted. Give flops_of one client's "
            "step without it, or state the FLOPs yourself."
        )
    inner = [Flops(0, 0, 0)]
    for value in settings.values():
        for part in value if type(value) is tuple else [value]:
            if hasattr(part, "eqns"):
                inputs = len(_opened(part).invars)
                places = computed if inputs == len(operation.invars) else range(inputs)
                inner.append(_of_program(part, places, is_backward))
    if name == "while" and any(inner):
        raise InputError("The function has a while loop of unknown length. Count one step of it.")
    count: Flops = max(inner) * (settings["length"] if name == "scan" else 1)
    return count


def _multiply_adds(operation: Any, of_kernel: bool) -> int:
    """Those of a product. `of_kernel` says that a convolution gives its kernel's gradient."""
    name, layout = operation.primitive.name, operation.params.get("dimension_numbers")
    left, right, result = (each.aval for each in (*operation.invars[:2], operation.outvars[0]))
    if name == "dot_general":
        return int(result.size * prod(left.shape[axis] for axis in layout[0][0]))
    if name.startswith("ragged_dot"):  # each row of the left operand meets one group
        return int(left.size * result.shape[-1])
    # A kernel meets each place of the smaller map. The rest is zeros, from padding or a stride.
    places = [
        prod(each.shape[axis] for axis in axes[2:])
        for each, axes in zip((left, right, result), layout, strict=True)
    ]
    channel_pairs = result.size // places[2] * right.shape[layout.rhs_spec[1]]
    kernel_places = places.pop(2 if of_kernel else 1)
    return int(channel_pairs * kernel_places * min(places))
