"""Save a run after a round, and take it up again. The file holds arrays and JSON, no pickles."""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fl_mmimo.model.errors import InputError
from fl_mmimo.model.notes import warn
from fl_mmimo.records import folder
from fl_mmimo.records.ledger import load_run
from fl_mmimo.wiring.run import Run

Model = dict[str, NDArray[Any]]
# These change how long or where a run goes on, not what its rounds are.
MAY_CHANGE = ("status", "versions", "energy_budget_j", "target_accuracy", "rounds", "launch")


def save(run: Run, model: Model) -> None:
    """Call this after the round has been recorded."""
    out = run.options.out
    assert out is not None
    notes = {
        "round": run.round,
        "log_bytes": {name: (out / name).stat().st_size for name in folder.LOGS},
        "policy_state": run.policy_state,
        "model_keys": list(model),
    }
    arrays: dict[str, Any] = {f"model_{index}": array for index, array in enumerate(model.values())}
    arrays |= {f"clients_{name}": values for name, values in run.population.state.items()}
    content = io.BytesIO()
    np.savez(content, notes=np.frombuffer(json.dumps(notes).encode(), dtype=np.uint8), **arrays)
    folder.replace_file(out / folder.CHECKPOINT, content.getvalue())


def restore(run: Run) -> Model | None:
    """Put a fresh run into the state of its folder. Returns the model, None before round 1."""
    out = run.options.out
    assert out is not None
    stored, wanted = folder.read_settings(out), run.recorder.ledger.settings
    refuse_changes(stored, wanted)
    if stored["versions"] != wanted["versions"]:
        warn("Package versions differ from those that began this run, so digits may differ too.")
    path = out / folder.CHECKPOINT
    if not path.exists():
        if len(load_run(out).rows_of()) > 1:
            raise InputError(f"{path} is missing, so the run can't go on. Start a new one.")
        return None
    try:
        with folder.reading(path), np.load(path, allow_pickle=False) as arrays:
            notes = json.loads(arrays["notes"].tobytes())
            model = {key: arrays[f"model_{index}"] for index, key in enumerate(notes["model_keys"])}
            run.population.state = {
                name: arrays[f"clients_{name}"] for name in run.population.state
            }
    except (zipfile.BadZipFile, EOFError):
        raise InputError(
            f"{path} is damaged. Restore it from a copy, or start a new run."
        ) from None
    for name in folder.LOGS:  # cutting a log that was saved anew would lose rows
        with folder.reading(out / name), (out / name).open("rb") as log:
            size = notes["log_bytes"][name]
            log.seek(size - 1)
            if log.read(1) != b"\n":
                raise InputError(f"{out / name} has changed since the run wrote it. Restore it.")
    folder.truncate(out, notes["log_bytes"])
    run.round, run.policy_state = notes["round"], notes["policy_state"]
    run.recorder.ledger, run.recorder.opened = load_run(out), True
    run.recorder.note(
        **{key: wanted[key] for key in MAY_CHANGE if key in wanted and key != "versions"}
    )
    return model


def refuse_changes(
    stored: Mapping[str, Any], wanted: Mapping[str, Any], also: Sequence[str] = ()
) -> None:
    """Name every setting that differs from the stored run's, with those of MAY_CHANGE in `also`."""
    fixed = {key: value for key, value in wanted.items() if key not in MAY_CHANGE or key in also}
    if changes := list(_differences(stored, json.loads(json.dumps(fixed)))):
        raise InputError(
            f"The run can't go on with other settings: {'; '.join(changes)}. Leave these as "
            "they were, or start a new run in another folder."
        )


def _differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> Iterator[str]:
    for key, value in wanted.items():
        if isinstance(value, dict) and isinstance(stored.get(key), dict):
            yield from _differences(stored[key], value)
        elif stored.get(key) != value:
            yield f"{key} was {stored.get(key)!r} and is now {value!r}"
