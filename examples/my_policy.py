"""A selection policy of your own: --selection examples/my_policy.py:patient_and_cheap"""

from fl_mmimo import SelectionView


def patient_and_cheap(view: SelectionView) -> list[int]:
    """Clients with much data and a long wait for their cost, for half the price of a cohort."""
    budget_j = view.price(view.best(view.wait)) / 2
    cohort: list[int] = []
    for client in view.best(view.samples**2 * view.wait / view.own_energy_j):
        if not cohort or view.price([*cohort, client]) < budget_j:
            cohort.append(client)
    return cohort
