"""Storing a run (network, optimiser and pool), and refusing a file that belongs to another."""

import json
from collections.abc import Mapping
from typing import Any, Protocol

import torch

from diffmesh.checkpoints import load_checkpoint, save_checkpoint
from diffmesh.files import PathLike

KIND = "training run"


class Stateful(Protocol):
    """A network or a pool."""

    def state_dict(self) -> Mapping[str, torch.Tensor]: ...

    def load_state_dict(self, state: Mapping[str, torch.Tensor], /) -> Any: ...


def save_run(
    path: PathLike,
    identity: Mapping[str, Any],
    network: Stateful,
    optimizer: torch.optim.Optimizer,
    pool: Stateful,
    losses: list[float],
) -> None:
    """Write all that the next step depends on. The number of `losses` is the step."""
    tensors = {"losses": torch.tensor(losses, dtype=torch.float64)}
    tensors |= {f"network.{name}": value for name, value in network.state_dict().items()}
    tensors |= {f"pool.{name}": value for name, value in pool.state_dict().items()}
    for index, state in optimizer.state_dict()["state"].items():
        tensors |= {f"optimizer.{index}.{name}": value for name, value in state.items()}
    save_checkpoint(path, KIND, tensors, identity)


def restore_run(
    path: PathLike,
    identity: Mapping[str, Any],
    network: Stateful,
    optimizer: torch.optim.Optimizer,
    pool: Stateful,
) -> list[float]:
    """Load what `save_run` wrote, and return the losses so far."""
    stored = load_checkpoint(path, KIND)
    require_same(path, stored.settings, identity)
    load_tensors(path, network, part_of(stored.tensors, "network"))
    pool.load_state_dict(part_of(stored.tensors, "pool"))
    state: dict[int, dict[str, torch.Tensor]] = {}
    for key, value in part_of(stored.tensors, "optimizer").items():
        index, name = key.split(".")
        state.setdefault(int(index), {})[name] = value
    optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
    return stored.tensors["losses"].tolist()


def require_same(path: PathLike, found: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Refuse the checkpoint at `path` unless its settings hold every entry of `wanted`."""
    stored = _flatten(found)
    differences = [
        f"{name} is {stored.get(name)!r} there and {value!r} here"
        for name, value in _flatten(json.loads(json.dumps(dict(wanted)))).items()
        if stored.get(name) != value
    ]
    if differences:
        raise ValueError(
            f"checkpoint {path} is for another problem, architecture or training: "
            f"{'; '.join(differences[:3])}. Choose another file, or delete it to start again"
        )


def load_tensors(path: PathLike, network: Stateful, tensors: Mapping[str, torch.Tensor]) -> None:
    """Load `tensors`, read from `path`, refusing those of another architecture."""
    own = {name: tuple(value.shape) for name, value in network.state_dict().items()}
    found = {name: tuple(value.shape) for name, value in tensors.items()}
    for name in sorted(own | found):
        if own.get(name) != found.get(name):
            raise ValueError(
                f"checkpoint {path} is for another architecture: {name} has shape "
                f"{found.get(name)} there and {own.get(name)} here. Choose another file"
            )
    network.load_state_dict(tensors)


def part_of(tensors: Mapping[str, torch.Tensor], part: str) -> dict[str, torch.Tensor]:
    """The tensors whose names start with `part` and a dot, by the rest of their names."""
    prefix = f"{part}."
    return {
        key.removeprefix(prefix): each for key, each in tensors.items() if key.startswith(prefix)
    }


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        nested = isinstance(value, Mapping)
        flat |= _flatten(value, f"{prefix}{name}.") if nested else {f"{prefix}{name}": value}
    return flat
