"""Arrays of records, whose fields have names both in compiled code and for the type checker.

numba passes a record as one pointer, and a tuple of arrays as seven numbers for each. Kernels on
records are therefore much quicker to compile.
"""

from array import array
from typing import Any, ClassVar, Protocol, TypeVar, cast, overload

import numpy as np


class Struct:
    """The base of a record's type, which lists fields of float or int. It is never instantiated."""

    dtype: ClassVar[np.dtype[np.void]]

    def __init_subclass__(cls) -> None:
        kinds = {float: np.float64, int: np.int64}
        fields = [(name, kinds[kind]) for name, kind in cls.__annotations__.items()]
        # As np.record, the fields are attributes under NUMBA_DISABLE_JIT too.
        cls.dtype = np.dtype((np.record, np.dtype(fields, align=True)))


Kind = TypeVar("Kind", bound=Struct)
Kind_co = TypeVar("Kind_co", bound=Struct, covariant=True)


class Structs(Protocol[Kind_co]):
    """An array of records. A kernel takes a record by its index, and Python a column by name."""

    @overload
    def __getitem__(self, at: str) -> Any: ...
    @overload
    def __getitem__(self, at: int | tuple[int, int]) -> Kind_co: ...
    def __setitem__(self, at: str, values: Any) -> None: ...
    def __len__(self) -> int: ...
    def copy(self) -> "Structs[Kind_co]": ...


def blank(kind: type[Kind], shape: int | tuple[int, int]) -> Structs[Kind]:
    """Records that are all zero."""
    return cast(Structs[Kind], np.zeros(shape, kind.dtype))


def one(kind: type[Kind], values: tuple[float, ...]) -> Structs[Kind]:
    """A single record of floats. numba takes an array of one quicker than the record itself."""
    return cast(Structs[Kind], np.frombuffer(array("d", values), kind.dtype))
