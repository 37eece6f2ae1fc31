"""A modem between transfers: it listens, dozes through its tail, and then is idle for free."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.cell.scenario import Scenario
from fl_mmimo.physics.energy import Timeline
from fl_mmimo.physics.problem import Floats, Ints

COLUMN = "modem_idle_j"
STATES = np.array(["listening", "tail", "idle"])


class Modem(NamedTuple):
    """The modems of a pool, as a lasting cost. The constants are the scenario's `modem_` keys."""

    listen_w: float
    listen_s: float
    tail_w: float
    tail_s: float  # from the end of a transfer, so with the listening
    wake_j: float
    tail_delay_s: float
    wake_delay_s: float
    memory: Mapping[int, float]  # for how long each client that is still awake has been quiet

    @classmethod
    def of(cls, scenario: Scenario, memory: Mapping[int, float]) -> "Modem":
        """A scenario's modems. A tail never ends before the listening does."""
        constants = {key: getattr(scenario, f"modem_{key}") for key in cls._fields[:-1]}
        constants["tail_s"] = max(constants["tail_s"], constants["listen_s"])
        return cls(**constants, memory=memory)

    @property
    def is_free(self) -> bool:
        """Whether no key is set."""
        return not any(self[:-1])

    def states(self, clients: Ints) -> NDArray[np.str_]:
        """Whether each of these modems is listening, in its tail, or idle."""
        return STATES[self._stages(clients)]

    def delay_s(self, clients: Ints) -> Floats:
        """How long each of these clients takes to be reached."""
        return np.array([0.0, self.tail_delay_s, self.wake_delay_s])[self._stages(clients)]

    def joules(self, clients: Ints, times: Timeline) -> Floats:
        """What a turn pays for the quiet times before its download and before its upload.

        A modem's first turn follows an endless quiet time, and so pays for a whole tail. That
        stands for the tail after its last turn, which no later turn would pay.
        """
        before_j = self._quiet_j(self._quiet_s(clients) + times.download_from_s)
        return before_j + self._quiet_j(np.maximum(times.upload_from_s - times.download_until_s, 0))

    def after(self, clients: Ints, times: Timeline, length_s: float) -> "Modem":
        """The modems at the end of an exchange of this length."""
        quiet_s = {client: each + length_s for client, each in self.memory.items()}
        since_upload_s = np.maximum(length_s - times.upload_until_s, 0)
        quiet_s.update(zip(clients.tolist(), since_upload_s.tolist(), strict=True))
        return self._replace(memory={c: each for c, each in quiet_s.items() if each <= self.tail_s})

    def _stages(self, clients: Ints) -> Ints:
        return np.searchsorted([self.listen_s, self.tail_s], self._quiet_s(clients))

    def _quiet_s(self, clients: Ints) -> Floats:
        """Each client's time since its last transfer, or infinity once its tail has ended."""
        quiet_s = np.full(max(clients.max(initial=0), max(self.memory, default=0)) + 1, np.inf)
        quiet_s[list(self.memory)] = list(self.memory.values())
        return quiet_s[clients]

    def _quiet_j(self, quiet_s: Floats) -> Floats:
        listening_s = np.minimum(quiet_s, self.listen_s)
        dozing_s = np.minimum(quiet_s, self.tail_s) - listening_s
        wake_j = self.wake_j * (quiet_s > self.tail_s)
        quiet_j: Floats = self.listen_w * listening_s + self.tail_w * dozing_s + wake_j
        return quiet_j
