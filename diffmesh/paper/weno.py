"""Fifth-order WENO on a regular line whose ends are held at zero, for the improved residuals.

From five values a..e, the value at the face after c is Σ ω_k p_k, where p_k are the three
parabolas through (a, b, c), (b, c, d) and (c, d, e), and ω_k ∝ γ_k (1 + |β₀ − β₂| / β_k) shuns
those whose roughness β_k shows a jump (the "Z" weights).
"""

import torch
from torch import Tensor

_PARABOLAS = torch.tensor([[2, -7, 11, 0, 0], [0, -1, 5, 2, 0], [0, 0, 2, 5, -1]]).double() / 6
_BENDS = torch.tensor([[1, -2, 1, 0, 0], [0, 1, -2, 1, 0], [0, 0, 1, -2, 1]]).double()
_SLOPES = torch.tensor([[1, -4, 3, 0, 0], [0, 1, 0, -1, 0], [0, 0, 3, -4, 1]]).double()
_STENCILS = torch.cat([_PARABOLAS, (13 / 12) ** 0.5 * _BENDS, _SLOPES / 2]).T
_IDEAL = torch.tensor([0.1, 0.6, 0.3], dtype=torch.float64)


def burgers_flux_slope(u: Tensor, spacing: float) -> Tensor:
    """∂(u²/2)/∂x, `(*batch, nodes)`, in conservative form with the Engquist–Osher splitting."""
    padded = _mirrored(u)
    rightward, leftward = padded.clamp_min(0).square() / 2, padded.clamp_max(0).square() / 2
    return _faces(rightward, leftward).sum(0).diff() / spacing


def upwind_steepness(u: Tensor, spacing: float) -> Tensor:
    """|∂u/∂x|, `(*batch, nodes)`, by Godunov's rule: from the side on which u is lower."""
    slopes = _mirrored(u).diff() / spacing
    behind, ahead = _faces(slopes, slopes)
    return torch.maximum(behind, -ahead).clamp_min(0)


def _mirrored(u: Tensor) -> Tensor:
    """Three more nodes at each end, by odd reflection."""
    return torch.cat([-u[..., 1:4].flip(-1), u, -u[..., -4:-1].flip(-1)], dim=-1)


def _faces(from_left: Tensor, from_right: Tensor) -> Tensor:
    """Both upwind values `(2, *batch, n - 5)` on the faces that have three values on each side."""
    windows = [from_left[..., :-1].unfold(-1, 5, 1), from_right[..., 1:].unfold(-1, 5, 1).flip(-1)]
    parabolas, bends, slopes = (torch.stack(windows) @ _STENCILS.to(from_left)).split(3, dim=-1)
    roughness = bends.square() + slopes.square()
    contrast = (roughness[..., :1] - roughness[..., 2:]).abs()
    weights = _IDEAL.to(from_left) * (1 + contrast / (roughness + 1e-6))
    return (weights * parabolas).sum(-1) / weights.sum(-1)
