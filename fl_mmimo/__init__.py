"""What a federated-learning run costs on a massive-MIMO cell, made as small as it can be."""

from fl_mmimo.allocation.allocate import allocate
from fl_mmimo.allocation.audit import audit
from fl_mmimo.allocation.custom import link_times_s
from fl_mmimo.allocation.result import Allocation
from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.common.errors import (
    AuditError,
    FlMmimoError,
    FlMmimoWarning,
    InfeasibleError,
    InputError,
    SolverError,
)
from fl_mmimo.inputs.client_table import ClientTable
from fl_mmimo.inputs.reading import read_clients
from fl_mmimo.loop.run import Run
from fl_mmimo.meter.metering import Meter
from fl_mmimo.meter.static_flops import flops_of
from fl_mmimo.physics.path_loss import (
    line_of_sight_probability,
    paper_path_loss_db,
    uma_path_loss_db,
    umi_path_loss_db,
)
from fl_mmimo.physics.problem import Problem
from fl_mmimo.records.ledger import Ledger, load_run
from fl_mmimo.report.result import Comparison
from fl_mmimo.rounds.orders import Order
from fl_mmimo.selection.view import SelectionView
from fl_mmimo.studies.replay.replaying import replay
from fl_mmimo.studies.scoring import compare
from fl_mmimo.studies.study.study import study

__all__ = [
    "Allocation",
    "AuditError",
    "ClientTable",
    "Comparison",
    "FlMmimoError",
    "FlMmimoWarning",
    "InfeasibleError",
    "InputError",
    "Ledger",
    "Meter",
    "Order",
    "Problem",
    "Run",
    "Scenario",
    "SelectionView",
    "SolverError",
    "allocate",
    "audit",
    "compare",
    "flops_of",
    "line_of_sight_probability",
    "link_times_s",
    "load_run",
    "paper_path_loss_db",
    "read_clients",
    "replay",
    "study",
    "uma_path_loss_db",
    "umi_path_loss_db",
]
