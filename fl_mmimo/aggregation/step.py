"""The server's own step along a round's mean update, and the running mean of its models.

Momentum is that of Hsu et al. (2019), Adam that of Reddi et al. (2021), and Muon is by Jordan,
Jin, Boza, You, Cesista, Newhouse and Bernstein (2024).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fl_mmimo.aggregation import roles
from fl_mmimo.aggregation.mean import Model, check_alike, like, widened
from fl_mmimo.common import checks
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.settings_text import settings_in
from fl_mmimo.compression.frame import Array

SETTINGS = {
    "momentum": {"rate": 1.0, "beta": 0.9},
    "adam": {"rate": 0.01, "beta": 0.9, "beta2": 0.99, "tau": 1e-3},
    "muon": {"rate": 0.2, "beta": 0.7, "halving": 150.0},
}
AVERAGED_SHARE = 0.2  # the running mean covers about this share of the rounds so far
ROUNDING = 16 * np.finfo(np.float32).eps  # of a weight, which a strategy's own mean may leave
_QUINTIC, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5  # of Muon's Newton-Schulz iteration


class Memory(NamedTuple):
    """The state of the server's optimiser between rounds. `arrays` are keyed as "kind/name"."""

    rounds: int = 0
    arrays: Mapping[str, Array] = {}

    def averaged(self, model: Model) -> Model:
        """The running mean, in the types of this model. What it lacks is the model's own."""
        found = {name: self.arrays.get(f"average/{name}") for name in model}
        return {n: model[n] if own is None else like(own, model[n]) for n, own in found.items()}


@dataclass(frozen=True)
class ServerStep:
    """A kind of step, with its settings. Without a kind, the next model is the plain mean."""

    kind: str | None = None
    rate: float = 1.0
    beta: float = 0.0
    beta2: float = 0.0
    tau: float = 0.0
    halving: float = math.inf

    @classmethod
    def named(cls, text: str | None) -> "ServerStep":
        """The step that a text such as "muon:rate=0.1" stands for."""
        if text is None:
            return cls()
        kind, _, rest = str(text).partition(":")
        values = dict(SETTINGS[checks.one_of(SETTINGS, "server_step", kind)])
        for key, typed in settings_in(rest, kind, values).items():
            try:
                values[key] = float(typed)
            except ValueError:
                raise InputError(f"{kind}'s {key} must be a number, not {typed!r}.") from None
            if key.startswith("beta"):
                checks.within(key, values[key], 0, 0.9999)
            else:
                checks.positive(key, values[key])
        return cls(kind, **values)

    def taken(self, model: Model, mean: Model, memory: Memory) -> tuple[Model, Memory]:
        """The next model and the memory after it, from a round's model and its updates' mean."""
        check_alike(model, mean)
        kept, following = dict(memory.arrays), dict(mean)
        weights = roles.weights_of(model) if self.kind else []
        changes = {name: _change(model[name], mean[name]) for name in weights}
        if self.kind == "muon" and not any(key.startswith("velocity/") for key in kept):
            kept |= _first_norms(model, changes)
        for name, change in changes.items():
            if not change.any():  # it is frozen
                following[name] = model[name]
            elif (move := self._move(name, change, kept, memory.rounds)) is not None:
                values = np.where(mean[name] == 0, 0, widened(model[name]) + move)  # if pruned
                following[name] = like(values, model[name])
        share = 1 / (1 + AVERAGED_SHARE * memory.rounds)
        for name in (name for name, each in following.items() if each.dtype.kind == "f"):
            new = widened(following[name])
            old = _kept(kept, f"average/{name}", new)
            with np.errstate(invalid="ignore"):
                kept[f"average/{name}"] = np.where(
                    (new == old) | (new == 0), new, old + share * (new - old)
                )
        return following, Memory(memory.rounds + 1, kept)

    def _move(self, name: str, change: Array, kept: dict[str, Array], rounds: int) -> Array | None:
        """How far an array moves; None leaves it the plain mean."""
        velocity = self.beta * _kept(kept, f"velocity/{name}", np.zeros_like(change)) + change
        kept[f"velocity/{name}"] = velocity
        if self.kind == "momentum":
            return self.rate * velocity
        if self.kind == "adam":
            square = _kept(kept, f"square/{name}", np.zeros_like(change))
            square = kept[f"square/{name}"] = self.beta2 * square + (1 - self.beta2) * change**2
            return np.asarray(self.rate * (1 - self.beta) * velocity / (np.sqrt(square) + self.tau))
        if change.ndim < 2 or not np.isfinite(velocity).all():
            return None
        ahead = change + self.beta * velocity  # Nesterov's
        direction = np.where(ahead == 0, 0, _orthogonalised(ahead))  # idle rows stay as they are
        if (first_norm := kept.get(f"norm/{name}")) is None:  # as far as momentum alone would go
            length = np.linalg.norm(ahead) / max(float(np.linalg.norm(direction)), 1e-30)
            return np.asarray(self.rate / SETTINGS["muon"]["rate"] * length * direction)
        size = self.rate * float(first_norm) / math.sqrt(1 + 3 * rounds / self.halving)
        return np.asarray(size * direction)

    def flops(self, model: Model) -> float:
        """The server's work in one step. The energy model leaves it out."""
        shapes = (roles.as_matrix(each).shape for each in model.values() if each.ndim > 1)
        products = sum(4 * min(s) ** 2 * max(s) + 2 * min(s) ** 3 for s in shapes)
        elementwise = 10 * sum(each.size for each in model.values())
        return float(elementwise + _ITERATIONS * products * (self.kind == "muon"))


def _kept(kept: Model, key: str, default: Array) -> Array:
    """The optimiser's state under a key, or the default if it is missing or of another shape."""
    return kept[key] if key in kept and kept[key].shape == default.shape else default


def _change(old: Array, new: Array) -> Array:
    """A mean update, without what is only the rounding of that mean."""
    noise = max(ROUNDING, np.finfo(old.dtype).eps / 4) if old.itemsize < 8 else 1e-14
    with np.errstate(invalid="ignore"):
        change = widened(new) - widened(old)
        is_noise = (new == old) | (np.abs(change) <= noise * np.abs(widened(old)))
    return np.zeros_like(widened(old)) if is_noise.all() else np.where(is_noise, 0, change)


def _first_norms(model: Model, changes: Model) -> dict[str, Array]:
    """The scale of each matrix's steps, if the model is trained from scratch."""
    matrices = [name for name, change in changes.items() if change.ndim > 1]
    trained = [name for name in matrices if changes[name].any()]
    frozen = [model[name] for name in matrices if name not in trained]
    if not roles.is_from_scratch([model[name] for name in trained], frozen):
        return {}
    return {f"norm/{name}": np.array(roles.spectral_norm(model[name])) for name in trained}


def _orthogonalised(array: Array) -> Array:
    """An array as a matrix, with its singular values brought near 1."""
    matrix = roles.as_matrix(array)
    wide = matrix.T if (is_tall := len(matrix) > matrix.shape[1]) else matrix
    wide = wide / (np.abs(wide).max() or 1)
    wide, (linear, cubic, quintic) = wide / (np.linalg.norm(wide) or 1), _QUINTIC
    for _ in range(_ITERATIONS):
        gram = wide @ wide.T
        wide = linear * wide + (cubic * gram + quintic * gram @ gram) @ wide
    return (wide.T if is_tall else wide).reshape(array.shape)
