"""The checkpoint from which a run resumes. Its file holds arrays and JSON, no pickles."""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.aggregation.step import Memory
from fl_mmimo.cell.idle_energy import Memories
from fl_mmimo.common import plain_data
from fl_mmimo.common.errors import InputError
from fl_mmimo.records import folder
from fl_mmimo.records.writing import latest
from fl_mmimo.rounds.history import History, Precedent
from fl_mmimo.selection.updates import Updates

Model = dict[str, NDArray[Any]]


class Checkpoint(NamedTuple):
    """A run after one of its rounds."""

    round: int
    history: History
    policy_state: dict[str, Any]
    model: Model
    layout: Any = None  # how a loop's own state is made of those arrays
    frozen: frozenset[str] = frozenset()  # the arrays that the latest training left unchanged
    updates: Updates | None = None  # of that round, if the policy reads them
    mean_update: Mapping[str, NDArray[Any]] = {}
    memory: Memory = Memory()  # of the server's step

    def content(self) -> bytes:
        """The bytes of checkpoint.npz."""
        notes = {key: getattr(self, key) for key in ("round", "layout")}
        notes["policy_state"] = plain_data.to_json(self.policy_state)
        notes["frozen"] = sorted(self.frozen)
        notes["lasting"] = self.history.lasting
        notes["updates"] = self.updates and self.updates.to_dict()
        notes["mean_update_keys"] = list(self.mean_update)
        notes["step"] = self.memory.rounds, list(self.memory.arrays)
        text = json.dumps(notes | {"model_keys": list(self.model), "recent": self.history.recent})
        arrays: dict[str, Any] = {
            f"model_{at}": each for at, each in enumerate(self.model.values())
        }
        arrays |= {f"clients_{name}": values for name, values in self.history.arrays().items()}
        arrays |= {f"mean_update_{at}": each for at, each in enumerate(self.mean_update.values())}
        arrays |= {f"step_{at}": each for at, each in enumerate(self.memory.arrays.values())}
        content = io.BytesIO()
        np.savez(content, notes=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)
        return content.getvalue()


def read(out: Path) -> Checkpoint:
    """A folder's checkpoint. What an older format didn't keep of a client is unknown."""
    path = out / folder.CHECKPOINT
    try:
        with folder.reading(path), np.load(latest(path), allow_pickle=False) as arrays:
            notes = json.loads(arrays["notes"].tobytes())
            model = {key: arrays[f"model_{at}"] for at, key in enumerate(notes["model_keys"])}
            names = [name for name in arrays if name.startswith("clients_")]
            known = {name.removeprefix("clients_"): arrays[name] for name in names}
            if "samples_trained" in known:  # format 2 began without the next sample
                known.setdefault("next_sample", known["samples_trained"])
            recent = [Precedent(*each) for each in notes.get("recent", ())]
            lasting = map(_with_numbers_as_keys, notes.get("lasting", ()))
            history = History.of(known["spent_j"].size, known, recent, lasting)
            frozen = frozenset(notes.get("frozen", ()))
            updates = Updates.from_dict(notes["updates"]) if notes.get("updates") else None
            keys = enumerate(notes.get("mean_update_keys", ()))
            seen = updates, {key: arrays[f"mean_update_{at}"] for at, key in keys}
            steps, names = notes.get("step", (0, []))
            memory = Memory(steps, {name: arrays[f"step_{at}"] for at, name in enumerate(names)})
            state = plain_data.from_json(notes["policy_state"])
            return Checkpoint(
                notes["round"], history, state, model, notes.get("layout"), frozen, *seen, memory
            )
    except (zipfile.BadZipFile, EOFError):
        raise InputError(
            f"{path} is damaged. Restore it from a copy, or start a new run."
        ) from None


def _with_numbers_as_keys(stored: Mapping[str, Mapping[str, float]]) -> Memories:
    """The lasting costs' memories, with the clients' numbers that JSON has turned into text."""
    return {name: {int(c): each for c, each in own.items()} for name, own in stored.items()}
