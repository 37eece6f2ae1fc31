"""How large a model a client trains, whatever else travels with it and however it is packed."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Download(NamedTuple):
    """The size of one client's download, or of the round's model on the server."""

    bits: float  # of all that travels
    parameters: int  # of the model alone
    epochs: float | None = None  # if the config names them
    in_float64: bool = False
    coded_values: int = 0  # that the client has to decode

    def shrinkage(self, bits_per_value: float | None) -> float:
        """The share of a model's size that is left at this rate, or without coding."""
        if bits_per_value is None or not self.parameters:
            return 1.0
        return bits_per_value * self.parameters / self.bits


class Tensor(NamedTuple):
    """The description of one array. Bytes that don't say what they hold have no shape or dtype."""

    size_bytes: int
    shape: tuple[int, ...] | None
    dtype: str

    @property
    def values(self) -> int:
        """The number of its entries, which are taken for float32 if it has no shape."""
        return self.size_bytes // 4 if self.shape is None else math.prod(self.shape)


Tensors = Sequence[Tensor]


def download(
    model: Tensors, sent: Tensors, own: Tensors, other_bits: float = 0, epochs: float | None = None
) -> Download:
    """Describe one client's download.

    `model` is the server's, and `sent` all arrays in the message. `own` is the part of those
    which stands for the model, if the message sets one apart. `other_bits` travel beside them.
    """
    whole = _holds(sent, model) or (_plain(model) and _recoded(own, model))
    trained = model if whole and values_in(model) else own
    return Download(
        bits=bits_in(sent) + other_bits,
        parameters=values_in(trained),
        epochs=epochs if epochs and epochs > 0 else None,
        in_float64=any(each.dtype == "float64" for each in trained),
    )


def values_in(tensors: Iterable[Tensor]) -> int:
    """The number of entries in these arrays."""
    return sum(each.values for each in tensors)


def bits_in(tensors: Iterable[Tensor]) -> float:
    """The size of these arrays."""
    return 8.0 * sum(each.size_bytes for each in tensors)


def _holds(sent: Tensors, model: Tensors) -> bool:
    """Whether all of the model is there, perhaps beside a control variate or a mask."""
    sizes = [Counter(each.shape or each.size_bytes for each in part) for part in (model, sent)]
    return sizes[0] <= sizes[1]


def _plain(tensors: Tensors) -> bool:
    """Whether most bytes are one number an entry. numpy holds bfloat16 in any type of 16 bits."""
    plain_bytes = sum(
        each.size_bytes
        for each in tensors
        if each.shape is not None and ("float" in each.dtype or each.dtype.endswith("16"))
    )
    return 2 * plain_bytes > sum(each.size_bytes for each in tensors)


def _recoded(own: Tensors, model: Tensors) -> bool:
    """Whether these are a coded form of the model, such as its top k values, and no sub-model."""
    own_rank, model_rank = (
        max((len(each.shape or ()) for each in part), default=0) for part in (own, model)
    )
    return not _plain(own) or own_rank <= 1 < model_rank
