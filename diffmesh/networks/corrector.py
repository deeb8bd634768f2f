"""The improved network: rounds of learned corrections that act on the equation's residual.

    h_i = MLP(node features),    (α_i, β_i) = MLP(h_i),    w_ij = MLP(h_i, h_j, edge features)
    round k:  δ_i = α_ik z_i + mean_j w_ijk z_j + β_ik δ_i,    Δu_i −= δ_i

where z is the scaled residual of u + Δu. Every coefficient starts at zero, so an untrained network
predicts no change. A field that already solves the equation is left as it is, whatever the weights.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch_geometric.nn import MessagePassing

from diffmesh.networks.meshgraphnet import LATENT, mlp


class Corrector(MessagePassing):
    """Maps features on nodes and edges, and a residual function, to Δu."""

    def __init__(self, node_features: int, edge_features: int, rounds: int) -> None:
        super().__init__(aggr="mean", node_dim=0)
        self.node_encoder = mlp(node_features, LATENT, layers=2)
        self.node_decoder = mlp(LATENT, 2 * rounds, layers=2, gain=0.0)
        self.on_receiver = nn.Linear(LATENT, LATENT, bias=False)
        self.on_sender = nn.Linear(LATENT, LATENT, bias=False)
        self.on_edge = nn.Linear(edge_features, LATENT)
        self.edge_decoder = mlp(LATENT, rounds, layers=1, gain=0.0)

    def forward(
        self, nodes: Tensor, edges: Tensor, edge_index: Tensor, residual: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """(nodes, batch, features), (edges, features) and (2, edges) give Δu (nodes, batch).

        `residual` maps Δu to z, both (nodes, batch).
        """
        latent = self.node_encoder(nodes)
        alphas, betas = self.node_decoder(latent).chunk(2, dim=-1)
        weights = self.edge_updater(
            edge_index,
            receiver=self.on_receiver(latent),
            sender=self.on_sender(latent),
            edge=self.on_edge(edges)[:, None],
        )
        change = update = torch.zeros_like(nodes[..., 0])
        rounds = zip(alphas.unbind(-1), betas.unbind(-1), weights.unbind(-1), strict=True)
        for alpha, beta, weight in rounds:
            z = residual(change)
            update = alpha * z + self.propagate(edge_index, z=z, weight=weight) + beta * update
            change = change - update
        return change

    def edge_update(self, receiver_i: Tensor, sender_j: Tensor, edge: Tensor) -> Tensor:
        return self.edge_decoder(nn.functional.silu(receiver_i + sender_j + edge))

    def message(self, z_j: Tensor, weight: Tensor) -> Tensor:
        return weight * z_j
