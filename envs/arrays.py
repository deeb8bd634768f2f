"""A task's transition is written once, for torch tensors and for NumPy arrays.

Gradients need tensors. The Gymnasium envs step on arrays, whose small operations cost a quarter.
"""

from typing import Any

import numpy as np
import torch

Array = Any  # a tensor or an array; results are of the same kind


def library_of(array: Array) -> Any:
    """`numpy` or `torch`."""
    return np if isinstance(array, np.ndarray) else torch


def plain(array: Array) -> np.ndarray:
    """The values as an array in C order, so that numba compiles a kernel once per dtype."""
    return np.ascontiguousarray(array if isinstance(array, np.ndarray) else array.numpy(force=True))


def like(model: Array, array: np.ndarray) -> Array:
    """`array` as the kind of thing that `model` is."""
    return array if isinstance(model, np.ndarray) else torch.from_numpy(array)
