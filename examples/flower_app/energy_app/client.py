"""An ordinary client, with the mod that reports its work and who it is."""

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from fl_mmimo_flower import meter_mod

app = ClientApp(mods=[meter_mod])


@app.train()
def train(message: Message, context: Context) -> Message:
    (model,) = message.content.array_records["arrays"].to_numpy_ndarrays()
    data = np.random.default_rng(int(context.node_config["partition-id"])).random((50, model.size))
    arrays = ArrayRecord([(model + data.mean(axis=0)) / 2])
    # The mod counts only torch. This mean takes an addition for each value.
    metrics = MetricRecord({"num-examples": len(data), "mmimo-flops": data.size})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)
