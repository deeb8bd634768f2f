"""The weights of the graph U-Net: their shapes and their file. Needs no PyTorch Geometric."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from diffmesh.checkpoints import load_checkpoint, save_checkpoint
from diffmesh.files import PathLike
from diffmesh.kernels.layout import FEATURES, MAX_HIDDEN
from diffmesh.networks.hierarchy import Level

KIND = "gn"
INPUTS = FEATURES + 2
# Each role has an encoder of its own. There are several flat ones, which differ in their rounds.
FLAT, DEEP = "flat", ("finest", "coarse", "bottom")


@dataclass(frozen=True)
class Encoder:
    """One hidden layer, each matrix with its bias as a last column.

    `hidden` is `(units, INPUTS + 1)`, or `(units, FEATURES + 1)` if it does not read the obstacles.
    `output` is `(2 · rounds, units + 1)`: α and β of each round, with the coarse gate in place of
    the first β.
    """

    hidden: np.ndarray
    output: np.ndarray

    @property
    def rounds(self) -> int:
        return len(self.output) // 2

    @property
    def reads_obstacles(self) -> bool:
        return self.hidden.shape[1] > FEATURES + 1

    def plain_outputs(self, features: np.ndarray) -> np.ndarray:
        """The outputs `(2 · rounds, nodes)` for `features` `(nodes, FEATURES)` and no obstacles."""
        with np.errstate(all="ignore"):  # the guard deals with useless weights
            units = np.maximum(self.hidden[:, :FEATURES] @ features.T + self.hidden[:, -1:], 0)
            return (self.output[:, :-1] @ units + self.output[:, -1:]).clip(-1e30, 1e30)


def choose_roles(
    encoders: Mapping[str, Encoder], levels: Sequence[Level], tolerance: float
) -> list[str]:
    """Each level's role. A flat network is the shortest that should meet `tolerance` at once."""
    if len(levels) > 1:
        return deep_roles(len(levels))
    flat = sorted((each.rounds, name) for name, each in encoders.items() if name not in DEEP)
    enough = (name for rounds, name in flat if usual_bound(rounds, levels[0]) <= tolerance)
    return [next(enough, flat[-1][1])]


def usual_bound(rounds: int, level: Level) -> float:
    """What the guard usually finds after a flat pass. Short networks leave rough errors alone."""
    return 2 ** max(1, 7 - rounds) * level.gain**rounds


def deep_roles(count: int) -> list[str]:
    """The roles of `count` levels, two or more."""
    return [DEEP[0], *[DEEP[1]] * (count - 2), DEEP[2]]


def save_unet(path: PathLike, state: Mapping[str, torch.Tensor], settings: dict[str, Any]) -> None:
    """Write a `GraphUNet`'s state, with the settings that trained it."""
    save_checkpoint(path, KIND, state, settings)


def load_unet(path: PathLike) -> dict[str, Encoder]:
    """Read the encoders by role, refusing by name a file that does not hold them."""
    tensors = load_checkpoint(path, KIND).tensors
    flat = [key.removeprefix("hidden.") for key in tensors if key.startswith(f"hidden.{FLAT}")]
    roles = [*flat, *DEEP]
    if flat and set(tensors) == {
        f"{part}.{role}" for part in ("hidden", "output") for role in roles
    }:
        arrays = {key: value.double().numpy() for key, value in tensors.items()}
        encoders = {r: Encoder(arrays[f"hidden.{r}"], arrays[f"output.{r}"]) for r in roles}
        # The levels of one U-Net must be equally wide.
        if (
            all(map(_fits, encoders.values()))
            and len({encoders[r].hidden.shape for r in DEEP}) == 1
        ):
            return encoders
    raise ValueError(f"checkpoint {path} holds another architecture; run `diffmesh train` again")


def _fits(encoder: Encoder) -> bool:
    if encoder.hidden.ndim != 2 or encoder.output.ndim != 2:
        return False
    units, inputs = encoder.hidden.shape
    return (
        encoder.rounds >= 2
        and units <= MAX_HIDDEN
        and inputs - 1 in (FEATURES, INPUTS)
        and encoder.output.shape == (2 * encoder.rounds, units + 1)
    )
