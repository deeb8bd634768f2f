"""The weights of the graph U-Net: their shapes and their file. Needs no PyTorch Geometric."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from diffmesh.checkpoints import load_checkpoint, save_checkpoint
from diffmesh.files import PathLike
from diffmesh.kernels.layout import FEATURES, MAX_HIDDEN

KIND = "gn"
INPUTS = FEATURES + 2
# Each role has an encoder of its own.
ROLES = ("flat", "finest", "coarse", "bottom")


def role(level: int, levels: int) -> str:
    """The role of one of `levels` levels."""
    if level == 0:
        return "flat" if levels == 1 else "finest"
    return "bottom" if level == levels - 1 else "coarse"


@dataclass(frozen=True)
class Encoder:
    """One hidden layer, each matrix with its bias as a last column.

    `hidden` is `(units, INPUTS + 1)`. `output` is `(2 · rounds, units + 1)`: α and β of each
    round, with the coarse gate in place of the first β.
    """

    hidden: np.ndarray
    output: np.ndarray


def save_unet(path: PathLike, state: Mapping[str, torch.Tensor], settings: dict[str, Any]) -> None:
    """Write a `GraphUNet`'s state, with the settings that trained it."""
    save_checkpoint(path, KIND, state, settings)


def load_unet(path: PathLike) -> dict[str, Encoder]:
    """Read the encoders by role, refusing by name a file that does not hold them."""
    tensors = load_checkpoint(path, KIND).tensors
    if set(tensors) == {f"{layer}.{name}" for layer in ("hidden", "output") for name in ROLES}:
        encoders = encoders_of(tensors)
        # The levels of one U-Net must be equally wide.
        widths = {
            name: len(encoders["flat" if name == "flat" else "finest"].hidden) for name in ROLES
        }
        if all(_fits(encoders[name], widths[name]) for name in ROLES):
            return encoders
    raise ValueError(f"checkpoint {path} holds another architecture; run `diffmesh train` again")


def encoders_of(state: Mapping[str, torch.Tensor]) -> dict[str, Encoder]:
    """The encoders in a `GraphUNet`'s state."""
    arrays = {name: value.double().numpy(force=True) for name, value in state.items()}
    return {name: Encoder(arrays[f"hidden.{name}"], arrays[f"output.{name}"]) for name in ROLES}


def _fits(encoder: Encoder, units: int) -> bool:
    rounds = encoder.output.size // (2 * (units + 1))
    shapes = (units, INPUTS + 1), (2 * rounds, units + 1)
    return (
        rounds >= 2
        and units <= MAX_HIDDEN
        and (encoder.hidden.shape, encoder.output.shape) == shapes
    )
