"""The ServerApp: a strategy's rounds, and tests on the held-out images."""

import time
from collections.abc import Callable

from flwr.app import ArrayRecord, ConfigRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import Strategy
from torch import nn

from fl_mmimo_mnist import network
from fl_mmimo_mnist.data import Images


def make_server_app(
    strategy: Strategy,
    model: nn.Module,
    data: Images,
    rounds: int,
    epochs: int,
    is_test_due: Callable[[int], bool] = lambda _: True,
    is_ready: Callable[[], bool] | None = None,
) -> ServerApp:
    """A ServerApp that trains from the weights in `model`, once `is_ready` says so."""
    app = ServerApp()
    images, labels = network.tensors(data.test_images, data.test_labels, data.dataset)

    def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord | None:
        if not is_test_due(server_round):
            return None
        model.load_state_dict(arrays.to_torch_state_dict())
        loss, accuracy = network.test(model, images, labels)
        return MetricRecord({"loss": loss, "accuracy": accuracy})

    @app.main()
    def main(grid: Grid, context: Context) -> None:
        while is_ready and not is_ready():
            grid.get_node_ids()  # this ends the wait after Ctrl-C
            time.sleep(0.05)
        strategy.start(
            grid,
            ArrayRecord(model.state_dict()),
            num_rounds=rounds,
            train_config=ConfigRecord({"local-epochs": epochs}),
            evaluate_fn=evaluate,
        )

    return app
