"""Put a job's data, apps and wrapper together, and run them."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from flwr.serverapp.strategy import FedAvg, FedAvgM

from fl_mmimo import ClientTable, InfeasibleError, InputError, Ledger, read_clients
from fl_mmimo.allocation.allocate import check_size
from fl_mmimo.allocation.schemes import compile_for, parse_schemes
from fl_mmimo.common import checks, user_code
from fl_mmimo.common.notes import Note, collecting, warn
from fl_mmimo.inputs.client_table import device_column, in_partition_order
from fl_mmimo.records.ledger import energy_model_of
from fl_mmimo.records.metric import Metric
from fl_mmimo.studies.replay.changes import Changes
from fl_mmimo.studies.replay.charging import Replay
from fl_mmimo.studies.replay.stored import read_run
from fl_mmimo_flower.checkpointed import Checkpointed
from fl_mmimo_flower.simulation import simulate
from fl_mmimo_mnist import data, network, testing
from fl_mmimo_mnist.client_app import Setup, make_client_app
from fl_mmimo_mnist.job import EPOCHS, Job, Training
from fl_mmimo_mnist.partition import split
from fl_mmimo_mnist.server_app import make_server_app

MANY_CLIENTS = 1000
REAL_CELL = "5g-phones"


class Experiment:
    """One run of the example. Creating it checks the job, so a mistake shows before Ray starts."""

    def __init__(self, job: Job, earlier_notes: Sequence[Note] = ()) -> None:
        with collecting(list(earlier_notes)) as notes:
            self._set_up(job)
        self._after_round: Callable[[Ledger], None] = lambda _: None
        self._strategy.prepare(
            self._about(),
            notes,
            network.dense_cycles_per_sample(self._model) if self._dense else None,
            lambda: self._after_round(self.ledger),
        )
        self._strategy.check_rounds(job.rounds)
        if job.resume and (arrays := self._strategy.resume()):
            self._model.load_state_dict(arrays.to_torch_state_dict())

    def _set_up(self, job: Job) -> None:
        logging.getLogger("flwr").setLevel(logging.INFO if job.verbose else logging.CRITICAL)
        self._images = found = data.load(job.data_dir, job.training.dataset)
        shape = found.test_images.shape[1:]
        table = self._table = _table(job)
        training = replace(job.training, clients=len(table.names)) if table else job.training
        self._job, self._model = job, network.build(training.model, job.seed, shape)
        self._dense = network.is_dense(self._model)
        self._epochs = checks.whole("local_epochs", job.scenario.local_epochs or EPOCHS)
        scenario = job.scenario.replace(local_epochs=self._epochs)
        if not self._dense and scenario.devices != "paper" and not scenario.cycles_per_sample:
            scenario = scenario.replace(
                cycles_per_sample=network.counted_cycles_per_sample(self._model, shape)
            )
        cohort_size = min(scenario.clients_per_round, training.clients)
        if cohort_size < scenario.clients_per_round:
            warn(
                "small-pool",
                f"There are only {cohort_size} clients, so each round has no more than those.",
            )
        for scheme in parse_schemes(job.design, job.method):
            check_size(cohort_size, scenario, *scheme)

        sizes = _sizes(job, table, training.clients, len(found.train_labels))
        parts = split(found.train_labels, training.clients, training.partition, job.seed, sizes)
        self._setup = Setup(training, job.data_dir, found.digest, job.seed, sizes)
        self._strategy = Checkpointed(
            _aggregation(cohort_size, training),
            job.design,
            method=job.method,
            scenario=scenario,
            selection=job.selection,
            compression=job.compression,
            server_step=job.server_step,
            on_round=user_code.load("on_round", job.on_round)[1] if job.on_round else None,
            seed=job.seed,
            out=job.out,
            overwrite=job.overwrite or job.resume,
            on_infeasible=job.on_infeasible,
            clients=table,
            samples=[len(part) for part in parts],
            energy_budget_j=job.energy_budget_j,
            target_accuracy=job.target_accuracy,
            hold=job.hold,
            cpu_time=job.cpu_time,
            accuracy_key=job.accuracy_key,
            lower_is_better=job.lower_is_better,
        )

    @property
    def ledger(self) -> Ledger:
        """The rounds so far."""
        return self._strategy.ledger

    def run(
        self,
        after_round: Callable[[Ledger], None] = lambda _: None,
        is_compiled: Callable[[], bool] | None = None,
    ) -> None:
        """Train the rounds that are left. `is_compiled` tells when helpers have compiled newton."""
        job, self._after_round = self._job, after_round
        left = max(job.rounds - len(self.ledger.rows_of()), 0)
        if not is_compiled:  # in the ServerApp's thread, Ctrl-C would have to wait for this
            compile_for(self.ledger.schemes)
        simulate(
            make_server_app(
                self._strategy,
                self._model,
                self._images,
                left,
                self._epochs,
                self._is_test_due,
                is_compiled,
            ),
            make_client_app(self._setup),
            self._setup.training.clients,
            engine=job.engine if left else "local",
            ray_address=job.ray_address if left else None,
            verbose=job.verbose,
        )

    def _is_test_due(self, round_: int) -> bool:
        job = self._job
        if not (job.sparse_tests and job.target_accuracy) or round_ == job.rounds:
            return True
        return testing.is_due(self.ledger, round_, job.target_accuracy)

    def on_real_hardware(self) -> Ledger | None:
        """The leading scheme's rounds, charged anew on `5g-phones`, if that is another model."""
        ledger = self.ledger
        if self._job.scenario.devices == "paper" or not ledger.rounds:  # its work is no phone's
            return None
        changes = Changes(
            designs=[ledger.schemes[0].design],
            method="newton",
            scenario=REAL_CELL,
            table=self._table,
        )
        # The run has shown its own notes. A cell that can't serve its cohorts gives no figure.
        with collecting([], quiet=True), suppress(InputError, InfeasibleError):
            replayed = Replay(read_run(self._job.out), changes, None, False).run()
            return replayed if energy_model_of(replayed) != energy_model_of(ledger) else None
        return None

    def _about(self) -> dict[str, Any]:
        job, dataset = self._job, self._images.dataset
        has_own_target = job.training.dataset != "mnist" and not Metric.of(vars(job)).name
        return {
            "data": self._images.name,
            "data_digest": self._images.digest,
            "training": asdict(self._setup.training),
            # MNIST's table has its own ladder of targets, for short runs and the stand-in.
            "usual_target": dataset.target_accuracy if has_own_target else None,
            "rounds": job.rounds,
            "launch": {
                "design": job.design,
                "method": job.method,
                "engine": job.engine,
                "sparse_tests": job.sparse_tests,
                "data_dir": job.data_dir and str(job.data_dir),
                "client_table": job.client_table and str(job.client_table),
                "columns": job.columns,
                "encoding": job.encoding,
                "reading": job.reading,
            },
        }


def _aggregation(cohort_size: int, training: Training) -> FedAvg:
    """FedAvg or FedAvgM, with a fraction that Flower rounds down to this cohort size."""
    momentum, fraction = training.server_momentum, min((cohort_size + 0.5) / training.clients, 1)
    kind = partial(FedAvgM, server_momentum=momentum) if momentum else FedAvg
    return kind(fraction_train=fraction, min_train_nodes=1, fraction_evaluate=0.0)


def _table(job: Job) -> ClientTable | None:
    if job.client_table is None:
        return None
    table = read_clients(job.client_table, job.columns, job.encoding, seed=job.seed, **job.reading)
    if len(table.names) > MANY_CLIENTS and "sample_rows" not in job.reading:
        warn(
            "large-table",
            f"Each of the table's {len(table.names):,} rows becomes a client, with few images. "
            "To draw a pool from them, add --sample-rows 100.",
        )
    return in_partition_order(table)


def _sizes(
    job: Job, table: ClientTable | None, clients: int, images: int
) -> tuple[int, ...] | None:
    """The partition sizes that the client table or the scenario asks for, if any."""
    sizes = device_column(table, "samples", np.full(clients, job.scenario.samples or np.nan))
    if np.isnan(sizes).all():
        return None
    if job.training.partition != "iid":
        warn(
            "no-effect",
            "This partition has sizes of its own, so the given sample counts are ignored.",
        )
        return None
    sizes = np.nan_to_num(sizes, nan=max(images // clients, 1))
    if sizes.sum() > 100_000_000:
        raise InputError("The clients' samples add up to over 100 million. Lower them.")
    return tuple(sizes.astype(int).tolist())
