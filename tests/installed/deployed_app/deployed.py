import time
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from fl_mmimo_flower import EnergyAware, meter_mod

server = ServerApp()
client = ClientApp(mods=[meter_mod])


@client.train()
def train(message, context):
    metrics = MetricRecord({"num-examples": context.node_config["samples"], "mmimo-cycles": 1e8})
    content = RecordDict({"arrays": message.content["arrays"], "metrics": metrics})
    return Message(content, reply_to=message)


@server.main()
def main(grid, context):
    folder = Path(context.run_config["folder"])

    def pause(round_, _):
        """Round 2 begins while the node is away, so that the strategy has to wait for it."""
        if round_ == 1:
            (folder / "stop a node").touch()
            while len(list(grid.get_node_ids())) == 3:
                time.sleep(0.1)
            (folder / "start it again").touch()

    inner = FedAvg(fraction_evaluate=0.0, min_train_nodes=3, min_available_nodes=3)
    strategy = EnergyAware(
        inner, method="heuristic", clients=folder / "clients.csv", out=folder / "run"
    )
    strategy.start(grid, ArrayRecord([np.ones(100)]), 2, evaluate_fn=pause)
