"""The FLOPs of a JAX program. XLA's own analysis would count a loop's body only once."""

import importlib
from collections.abc import Callable
from math import prod
from typing import Any

from fl_mmimo.common.errors import InputError


def traced_flops(work: Callable[[], Any]) -> int:
    """The FLOPs of a function without arguments. It is traced, and not run."""
    if not (flops := _flops(importlib.import_module("jax").make_jaxpr(work)())):
        raise InputError(
            "The function runs no matrix product or convolution in JAX. Count it yourself."
        )
    return flops


def _flops(program: Any) -> int:
    return sum(map(_of_operation, getattr(program, "jaxpr", program).eqns))


def _of_operation(operation: Any) -> int:
    name, settings = operation.primitive.name, operation.params
    if name in ("dot_general", "conv_general_dilated"):
        (left, right), result = (each.aval for each in operation.invars), operation.outvars[0].aval
        if name == "dot_general":
            summed = prod(left.shape[axis] for axis in settings["dimension_numbers"][0][0])
            return 2 * int(result.size * summed)
        channels = right.shape[settings["dimension_numbers"].rhs_spec[0]]
        # The backward pass of a stride spreads its input out with zeros, which take no work.
        return 2 * int(result.size * right.size // channels // prod(settings["lhs_dilation"]))
    parts = [
        part for each in settings.values() for part in (each if type(each) is tuple else [each])
    ]
    inner = [_flops(part) for part in parts if hasattr(part, "eqns")]
    if name == "while" and any(inner):
        raise InputError("The function has a while loop of unknown length. Count one step of it.")
    return max(inner, default=0) * int(settings["length"] if name == "scan" else 1)
