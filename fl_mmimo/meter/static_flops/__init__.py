"""Count the FLOPs of JAX and Keras, whose compiled work the meter can't see as it runs."""

from typing import Any

from fl_mmimo.common.errors import InputError
from fl_mmimo.meter.static_flops.flops import Flops


def flops_of(work: Any, *inputs: Any) -> Flops:
    """The FLOPs of one step of JAX or Keras, counted as the meter counts torch's.

    That is two for each multiply-add of a matrix product or a convolution. Nothing is trained.

    Example:
        >>> import jax.numpy as jnp
        >>> flops_of(lambda weights, batch: batch @ weights, jnp.ones((20, 5)), jnp.ones((8, 20)))
        1600.0

    Args:
        work: A JAX function, compiled or not; or a Keras model, on any backend.
        *inputs: The function's arguments, or one batch of the model's input.

    Returns:
        The FLOPs of one call of the function, or of a forward and a backward pass over the batch.
        Its multiples and sums carry the activations and parameter updates to `Turn.upload`, and
        have all three as `metrics` for Flower. A model's batch is taken for one step.

    Raises:
        InputError: If `work` is neither, or has work that can't be counted beforehand.
    """
    if hasattr(work, "trainable_variables"):
        from fl_mmimo.meter.static_flops.keras_passes import training_flops

        return training_flops(work, inputs[0] if len(inputs) == 1 else inputs)
    if not callable(work) or hasattr(work, "state_dict"):
        raise InputError(
            f"flops_of takes a JAX function or a Keras model, not {work!r:.60}. The meter counts "
            "torch by itself."
        )
    from fl_mmimo.meter.static_flops.jax_programs import traced_flops

    return traced_flops(lambda: work(*inputs))
