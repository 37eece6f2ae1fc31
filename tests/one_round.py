"""The round that `fl-mmimo allocate` makes of a file."""

from fl_mmimo import Scenario, read_clients
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.single_round import problem_from_table
from fl_mmimo.common.notes import collecting


def round_of(path, scenario=None, round_=None, **options):
    """Its problem, the clients' names and the notes."""
    with collecting([]) as notes:
        table, scheme = read_clients(path, **options), Scheme("sb", "newton")
        problem, names, _ = problem_from_table(table, scenario or Scenario(), round_, 0, scheme)
    return problem, names, notes


def gains_db(path, **options):
    return list(round_of(path, **options)[0].gain_db)
