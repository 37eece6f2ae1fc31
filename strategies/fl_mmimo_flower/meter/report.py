"""What the mod tells the wrapper, and how it travels."""

import json
from collections.abc import MutableMapping
from typing import Any, NamedTuple

from fl_mmimo.meter.metering import Reading

KEY = "mmimo-meter"  # of the report's own record, and of its entry there or in legacy metrics
ROLL_CALL = "mmimo-roll-call"  # marks a message that asks only who the node is
WRAPPED = "mmimo-client"  # in a config, shows that a wrapper will take the report out again


class Report(NamedTuple):
    """Who a node is, and what the meter saw in its turn."""

    name: str | None = None
    partition: int | None = None
    reading: Reading = Reading()

    def text(self) -> str:
        """The report as one string, which every kind of record can hold."""
        return json.dumps(
            {"name": self.name, "partition": self.partition, **self.reading._asdict()}
        )


def take(entries: MutableMapping[str, Any]) -> Report | None:
    """Remove the report from a record. A later release's further fields are passed over."""
    text = entries.pop(KEY, None)
    if text is None:
        return None
    values = json.loads(text)
    values["uncounted"] = tuple(values.get("uncounted", ()))
    reading = Reading(**{name: values[name] for name in Reading._fields if name in values})
    return Report(values.get("name"), values.get("partition"), reading)
