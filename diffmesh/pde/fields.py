"""Checks of the fields, masks and times that users pass."""

from typing import Any

import torch
from torch import Tensor


def checked_field(name: str, value: Any, nodes: int) -> Tensor:
    """`value` as a finite float32 or float64 tensor `(*batch, nodes)`."""
    field = _tensor(name, value)
    if field.shape[-1:] != (nodes,) or not field.numel():
        raise ValueError(f"{name} must have shape (*batch, {nodes}), got {tuple(field.shape)}")
    return field if field.dtype == torch.float64 else field.float()


def checked_mask(obstacles: Any, *fields: Tensor) -> tuple[Tensor, ...]:
    """The `fields` and then the mask `obstacles` (None: no node), broadcast to one shape."""
    nodes, device = fields[0].shape[-1], fields[0].device
    none = torch.zeros(nodes, dtype=torch.bool)
    held = none if obstacles is None else _tensor("obstacles", obstacles)
    if held.dtype != torch.bool or held.shape[-1:] != (nodes,):
        raise ValueError(
            f"obstacles must be booleans of shape (*batch, {nodes}), "
            f"got {held.dtype} {tuple(held.shape)}"
        )
    try:
        return tuple(torch.broadcast_tensors(*fields, held.to(device)))
    except RuntimeError:
        shapes = ", ".join(str(tuple(each.shape)) for each in (*fields, held))
        raise ValueError(f"the fields and obstacles do not broadcast: {shapes}") from None


def checked_times(t: Any, u: Tensor) -> Tensor:
    """`t`, a number or `(*batch,)`, as `(*batch, 1)` for the field `u`."""
    times = torch.tensor(t, dtype=u.dtype) if isinstance(t, float) else t
    try:
        return _tensor("t", times).to(u).expand(u.shape[:-1])[..., None]
    except RuntimeError:
        raise ValueError(f"t must be a number or have shape {tuple(u.shape[:-1])}") from None


def _tensor(name: str, value: Any) -> Tensor:
    try:
        tensor = torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be a tensor, got {type(value).__name__}") from None
    if tensor.is_complex() or not tensor.isfinite().all():
        raise ValueError(f"{name} must be real and finite, with no NaN or infinity")
    return tensor
