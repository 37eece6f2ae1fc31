"""Read and write the small parts of a payload, trusting no length that it states."""

from fl_mmimo.common.errors import FlMmimoError


class PayloadError(FlMmimoError):
    """A coded array is truncated, damaged, or at odds with what was expected."""


def varint(number: int) -> bytes:
    """A whole number from 0 on, at seven bits a byte."""
    low, rest = number & 127, number >> 7
    return bytes([low | 128]) + varint(rest) if rest else bytes([low])


class Reader:
    """Goes through a payload from its front."""

    def __init__(self, payload: bytes | memoryview) -> None:
        self._left = memoryview(payload)

    def take(self, count: int) -> memoryview:
        """The next bytes."""
        if count > len(self._left):
            raise PayloadError("it ends too soon")
        taken, self._left = self._left[:count], self._left[count:]
        return taken

    def number(self, below: int = 2**63) -> int:
        """The next `varint`."""
        number = 0
        for shift in range(0, 63, 7):
            byte = self.take(1)[0]
            number |= (byte & 127) << shift
            if byte < 128 and number < below:
                return number
            if byte < 128:
                break
        raise PayloadError("it holds a number that is out of range")

    @property
    def has_more(self) -> bool:
        """Whether bytes are left."""
        return bool(len(self._left))

    def finish(self) -> None:
        """Refuse a payload that has bytes left over."""
        if self.has_more:
            raise PayloadError("it goes on after its end")
