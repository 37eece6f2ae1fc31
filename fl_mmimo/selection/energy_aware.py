from fl_mmimo.cosim.view import SelectionView


def energy_aware(view: SelectionView, fairness: float = 0.5) -> list[int]:
    return view.best(view.samples * view.wait**fairness / view.own_energy_j, 3)
