"""The server, with its strategy wrapped."""

import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from fl_mmimo_flower import EnergyAware

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    settings = context.run_config
    strategy = EnergyAware(
        FedAvg(fraction_evaluate=0.0),
        design=str(settings["design"]),
        out=str(settings["out"]) or None,
    )
    strategy.start(grid, ArrayRecord([np.zeros(10_000)]), int(settings["rounds"]))
    print("The run took:", strategy.ledger)
