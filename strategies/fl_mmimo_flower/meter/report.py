"""What the mod tells the wrapper, and how it travels."""

import json
from collections.abc import MutableMapping
from typing import Any, NamedTuple

KEY = "mmimo-meter"  # of the report's own record, and of its entry there or in legacy metrics
ROLL_CALL = "mmimo-roll-call"  # marks a message that asks only who the node is
WRAPPED = "mmimo-client"  # in a config, shows that a wrapper will take the report out again


class Report(NamedTuple):
    """`flops` is None where the app hasn't imported torch."""

    name: str | None = None
    partition: int | None = None
    flops: int | None = None
    uncounted: tuple[str, ...] = ()
    cpu_s: float | None = None
    torch_came_late: bool = False

    def text(self) -> str:
        """One string, which every kind of record can hold."""
        return json.dumps(self._asdict())


def take(entries: MutableMapping[str, Any]) -> Report | None:
    """Remove the report from a record. A later release's further fields are passed over."""
    text = entries.pop(KEY, None)
    if text is None:
        return None
    values = json.loads(text)
    return Report(**{name: values[name] for name in Report._fields if name in values})
