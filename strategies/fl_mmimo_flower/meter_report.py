"""The report that `meter_mod` adds to a reply: the node's identity and its counted work."""

import json
from collections.abc import Mapping, MutableMapping
from typing import Any, NamedTuple

from fl_mmimo.meter.metering import Reading

KEY = "mmimo-meter"  # of the report's own record, and of its entry there or in legacy metrics
ROLL_CALL = "mmimo-roll-call"  # marks a message that asks only who the node is
WRAPPED = "mmimo-client"  # in a config, shows that a wrapper will take the report out again
MOST_PARTITIONS = 1_000_000  # Flower passes a random node id where there is no partition


class Report(NamedTuple):
    """Who a node is, and what the meter saw in its turn."""

    name: str | None = None
    partition: int | None = None
    reading: Reading = Reading()

    @property
    def identity(self) -> str | int | None:
        """The node's name, or else its partition."""
        return self.name or self.partition

    def text(self) -> str:
        """The report as one string, which every kind of record can hold."""
        return json.dumps(
            {"name": self.name, "partition": self.partition, **self.reading._asdict()}
        )


def identity_of(client_id: Any) -> Report:
    """Who the client of this `cid` is. Outside a simulation, Flower makes the `cid` up."""
    if (text := str(client_id)).isdecimal():
        return Report(partition=int(text) if int(text) < MOST_PARTITIONS else None)
    return Report(text if isinstance(client_id, str) and text not in ("-1", "None") else None)


def identity_in(config: Mapping[str, Any]) -> Report:
    """Who a node is, by its node config or its properties."""
    ids = (config.get(key) for key in ("partition-id", "partition_id", "cid"))
    found = identity_of(next((each for each in ids if each is not None), None))
    return found._replace(name=str(config["name"])) if "name" in config else found


def take(entries: MutableMapping[str, Any]) -> Report | None:
    """Remove the report from a record. A later release's further fields are passed over."""
    text = entries.pop(KEY, None)
    if text is None:
        return None
    values = json.loads(text)
    values["uncounted"] = tuple(values.get("uncounted", ()))
    reading = Reading(**{name: values[name] for name in Reading._fields if name in values})
    return Report(values.get("name"), values.get("partition"), reading)
