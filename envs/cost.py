"""The cost of steps, in one pass over the fields:

cost = Σᵢ wᵢ zoneᵢ (uᵢ − targetᵢ)² / scale + Σₖ eₖ (actionₖ − idleₖ)²
"""

from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from diffmesh.envs.arrays import Array, like, plain


class Terms(NamedTuple):
    """What a cost holds fixed. An axis of length 1 serves the whole batch."""

    weights: np.ndarray  # (batch, nodes): w, times the zone
    scale: np.ndarray  # (batch,)
    idle: np.ndarray  # (action_size,)
    effort: np.ndarray  # (action_size,): e


def step_costs(field: Array, target: Array, actions: Array, terms: Terms) -> Array:
    """The costs `(steps, batch)`, differentiably.

    Args:
        field: `(steps, batch, nodes)`.
        target: likewise; its first two axes may have length 1.
        actions: `(steps, batch, action_size)`.
    """
    if isinstance(field, Tensor) and any(each.requires_grad for each in (field, target, actions)):
        return _Cost.apply(field, target, actions, terms)
    return like(field, _costs(plain(field), plain(target), plain(actions), *terms))


def pull_costs(
    by_cost: Array, field: Array, target: Array, actions: Array, terms: Terms
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients by `field` and `actions`, from that by the costs."""
    return _costs_back(plain(by_cost), plain(field), plain(target), plain(actions), *terms)


class _Cost(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, field: Tensor, target: Tensor, actions: Tensor, terms: Terms) -> Tensor:
        ctx.save_for_backward(field, target, actions)
        ctx.terms = terms
        return torch.from_numpy(_costs(plain(field), plain(target), plain(actions), *terms))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_cost: Tensor) -> tuple[Tensor | None, ...]:
        field, target, actions = ctx.saved_tensors
        found = pull_costs(by_cost, field, target, actions, ctx.terms)
        by_field, by_actions = map(torch.from_numpy, found)
        return by_field, -by_field if ctx.needs_input_grad[1] else None, by_actions, None


@numba.njit(cache=True, fastmath={"reassoc", "contract"})
def _costs(
    field: np.ndarray,
    target: np.ndarray,
    actions: np.ndarray,
    weights: np.ndarray,
    scale: np.ndarray,
    idle: np.ndarray,
    effort: np.ndarray,
) -> np.ndarray:
    steps, batch, nodes = field.shape
    costs = np.empty((steps, batch), field.dtype)
    for step in range(steps):
        for row in range(batch):
            u, goal = field[step, row], target[step % len(target), row % target.shape[1]]
            w, error, spent = weights[row % len(weights)], field.dtype.type(0), 0.0
            for i in range(nodes):
                error += w[i] * (u[i] - goal[i]) * (u[i] - goal[i])
            for k in range(len(idle)):
                spent += effort[k] * (actions[step, row, k] - idle[k]) ** 2
            costs[step, row] = error / scale[row % len(scale)] + spent
    return costs


@numba.njit(cache=True)
def _costs_back(
    by_cost: np.ndarray,
    field: np.ndarray,
    target: np.ndarray,
    actions: np.ndarray,
    weights: np.ndarray,
    scale: np.ndarray,
    idle: np.ndarray,
    effort: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    steps, batch, nodes = field.shape
    by_field, by_actions = np.empty_like(field), np.empty_like(actions)
    for step in range(steps):
        for row in range(batch):
            u, goal = field[step, row], target[step % len(target), row % target.shape[1]]
            w, out, twice = weights[row % len(weights)], by_field[step, row], 2 * by_cost[step, row]
            factor = field.dtype.type(twice / scale[row % len(scale)])
            for i in range(nodes):
                out[i] = factor * w[i] * (u[i] - goal[i])
            for k in range(len(idle)):
                by_actions[step, row, k] = twice * effort[k] * (actions[step, row, k] - idle[k])
    return by_field, by_actions
