"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner.

For a weight matrix with gradient G, keep the running means L of G Gᵀ and R of Gᵀ G, with
eigenvectors Q_L and Q_R, and step by

    W ← W − rate · Q_L Adam(Q_Lᵀ G Q_R) Q_Rᵀ.

A squared residual is badly conditioned, and this reaches a far lower loss than Adam in the same
number of steps. A vector is treated as a matrix of one column.
"""

from collections.abc import Iterable
from typing import Any

import torch

_MOMENTUM, _MEMORY = 0.95, 0.99
_REFRESH = 10  # steps between updates of the eigenvectors


class Soap(torch.optim.Optimizer):
    """The optimiser. Its state is all tensors, so that it fits a checkpoint."""

    def __init__(self, parameters: Iterable[torch.Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Update every parameter that has a gradient."""
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    gradient = torch.atleast_1d(parameter.grad)
                    update = _direction(gradient.reshape(len(gradient), -1), self.state[parameter])
                    parameter.sub_(update.view_as(parameter), alpha=group["lr"])


def _direction(gradient: torch.Tensor, state: dict[str, torch.Tensor]) -> torch.Tensor:
    products = {"left": gradient @ gradient.T, "right": gradient.T @ gradient}
    if not state:
        state.update(step=torch.zeros(()), mean=torch.zeros_like(gradient))
        state.update(square=torch.zeros_like(gradient))
        for side, product in products.items():
            state[side] = product * (1 - _MEMORY)
            state[f"{side}_basis"] = torch.linalg.eigh(product.double())[1].to(product).contiguous()
        return torch.zeros_like(gradient)  # a basis made from this gradient alone would bias it
    count = int(state["step"].add_(1))
    left, right = state["left_basis"], state["right_basis"]
    state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    state["square"].lerp_((left.T @ gradient @ right).square_(), 1 - _MEMORY)
    scaled = (left.T @ state["mean"] @ right).div_(state["square"].sqrt().add_(1e-12))
    update = (left @ scaled @ right.T).mul_((1 - _MEMORY**count) ** 0.5 / (1 - _MOMENTUM**count))
    for axis, (side, product) in enumerate(products.items()):
        state[side].lerp_(product, 1 - _MEMORY)
        if count % _REFRESH == 0:  # one round of orthogonal iteration, largest eigenvalue first
            basis = state[f"{side}_basis"]
            image = state[side] @ basis
            order = (basis * image).sum(0).argsort(descending=True, stable=True)
            state["square"] = state["square"].index_select(axis, order)
            state[f"{side}_basis"] = (
                torch.linalg.qr(image[:, order].double())[0].to(basis).contiguous()
            )
    return update
