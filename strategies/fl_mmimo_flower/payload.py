"""The size of what crosses the air: arrays without their headers, and lists, strings and bytes.

Single numbers, such as a learning rate or a loss, are negligible.
"""

import io
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy

from fl_mmimo.compression import codec, frame
from fl_mmimo.rounds import model_size
from fl_mmimo.rounds.model_size import Download, Tensor, Tensors
from fl_mmimo.rounds.replies import find_number

NUMPY = "numpy.ndarray"  # Flower's name for arrays that numpy has serialised

EPOCH_KEYS = ("local_epochs", "epochs", "num_epochs")

Records = Sequence[Mapping[str, Any]]  # those of a message that hold no arrays


def described(blob: bytes, shape: tuple[int, ...] | None = None, dtype: str = "") -> Tensor:
    """A serialised array, by its own header or else by the shape and type of its label."""
    if not 0 < (header_bytes := _header_bytes(blob)) <= len(blob):
        # Apps put a blob into an Array with an empty shape, or with that of its bytes.
        return Tensor(len(blob), shape if shape or len(blob) <= 16 else None, dtype)
    return Tensor(len(blob) - header_bytes, *_read_header(blob[:header_bytes]))


def download(model: Tensors, sent: Tensors, own: Tensors, records: Records) -> Download:
    """One client's download, as `model_size.download` describes it, with its config."""
    epochs = find_number({key: each[key] for each in records for key in each}, EPOCH_KEYS)
    return model_size.download(model, sent, own, bits([], records), epochs)


def bits(tensors: Iterable[Tensor], records: Records) -> float:
    """The size of a whole message."""
    entries = (value for record in records for value in record.values())
    return model_size.bits_in(tensors) + 8.0 * sum(map(_entry_bytes, entries))


def codable_array(blob: bytes) -> frame.Array | None:
    """The array that numpy has serialised, if the coder takes it."""
    if not blob.startswith(npy.MAGIC_PREFIX):
        return None
    try:
        values: frame.Array = np.load(io.BytesIO(blob), allow_pickle=False)
    except ValueError:  # objects, which only the app may unpickle
        return None
    return values if codec.takes(values) else None


def as_blob(array: frame.Array) -> bytes:
    """An array, serialised as Flower does it."""
    np.save(file := io.BytesIO(), array, allow_pickle=False)
    return file.getvalue()


def packed(coded: bytes) -> bytes:
    """A payload of the coder as a serialised array of bytes, which a NumPyClient can be handed."""
    return as_blob(np.frombuffer(coded, np.uint8))


def unpacked(blob: bytes) -> bytes:
    """The bytes of a serialised array without its header. Anything else stays as it is."""
    return blob[_header_bytes(blob) :]


def _header_bytes(blob: bytes) -> int:
    if len(blob) < 12 or not blob.startswith(npy.MAGIC_PREFIX):
        return 0
    width = 2 if blob[6] == 1 else 4  # of the header's length, by the format's version
    return 8 + width + int.from_bytes(blob[8 : 8 + width], "little")


@lru_cache(maxsize=4096)
def _read_header(header: bytes) -> tuple[tuple[int, ...], str]:
    first = npy.read_magic(file := io.BytesIO(header)) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype.name


def _entry_bytes(value: Any) -> int:
    if isinstance(value, bytes):
        return len(value)
    if isinstance(value, str):
        return len(value.encode(errors="replace"))
    if not isinstance(value, list) or not value:
        return 0
    if isinstance(value[0], bytes | str):
        return sum(map(_entry_bytes, value))
    from flwr.app import ConfigRecord  # only the Message API has lists
    from flwr.common.serde import config_record_to_proto

    # Flower sends a small integer in fewer bytes than a large one.
    return int(config_record_to_proto(ConfigRecord({"list": value})).items[0].value.ByteSize())
