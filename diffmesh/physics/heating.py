"""Heat from Gaussian sources, normalised on the mesh so that each delivers exactly its power:

f_i = Σ_s P_s v_i g_si / Σ_j v_j g_sj,      g_si = exp(−|x_i − c_s|² / 2σ_s²)
"""

import torch

from diffmesh.physics.assembly import System


def heating(
    system: System, center: torch.Tensor, width: torch.Tensor, power: torch.Tensor
) -> torch.Tensor:
    """`(*batch, nodes)` from `center` `(*batch, S, dim)`, `width` and `power` `(*batch, S)`."""
    squared = (system.points - center[..., None, :]).square().sum(-1)
    shares = torch.softmax(system.volume.log() - squared / (2 * width[..., None] ** 2), dim=-1)
    return (power[..., None] * shares).sum(-2)
