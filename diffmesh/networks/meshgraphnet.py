"""The paper's network: encode, process, decode, with mean aggregation.

    h_i = MLP(node features),    e_ij = MLP(edge features)
    each round:  e_ij += MLP(e_ij, h_i, h_j),    h_i += MLP(h_i, mean_j e_ij)
    output_i = MLP(h_i)

Every MLP has four linear layers of width 16. Nodes and edges lead every tensor's axes, so a batch
of fields shares one graph and one encoding of its edges.
"""

from typing import cast

import torch
from torch import Tensor, nn
from torch_geometric.nn import MessagePassing

LATENT = 16


def mlp(inputs: int, outputs: int, *, layers: int = 4, gain: float = 1.0) -> nn.Sequential:
    """Linear layers with SiLU between them; `gain` scales the last one's starting weights."""
    sizes = [inputs, *[LATENT] * (layers - 1), outputs]
    modules: list[nn.Module] = []
    for index in range(layers):
        linear = nn.Linear(sizes[index], sizes[index + 1])
        spread = gain if index == layers - 1 else 1.5
        nn.init.normal_(linear.weight, std=spread / sizes[index] ** 0.5)
        nn.init.zeros_(linear.bias)
        modules += [linear, nn.SiLU()]
    return nn.Sequential(*modules[:-1])


class Round(MessagePassing):
    """One round of the processor."""

    def __init__(self) -> None:
        super().__init__(aggr="mean", node_dim=0)
        self.edge_mlp = mlp(3 * LATENT, LATENT, gain=0.5)
        self.node_mlp = mlp(2 * LATENT, LATENT, gain=0.5)
        # Derivatives are small differences between neighbours, so start out reading h_i − h_j.
        _, on_receiver, on_sender = self._first_layer().weight.detach().split(LATENT, dim=1)
        on_receiver.mul_(2)
        on_sender.mul_(0.3).sub_(on_receiver)

    def forward(self, nodes: Tensor, edges: Tensor, edge_index: Tensor) -> tuple[Tensor, Tensor]:
        """Update `nodes` (nodes, batch, 16) and `edges` (edges, batch or 1, 16)."""
        # The first layer is linear, so its node terms are applied once a node, not once an edge.
        first = self._first_layer()
        on_edge, on_receiver, on_sender = first.weight.split(LATENT, dim=1)
        hidden = self.edge_updater(
            edge_index,
            receiver=nn.functional.linear(nodes, on_receiver, first.bias),
            sender=nodes @ on_sender.T,
            edge=edges @ on_edge.T,
        )
        edges = edges + self.edge_mlp[1:](hidden)
        incoming = self.propagate(edge_index, edge=edges, size=(len(nodes), len(nodes)))
        return nodes + self.node_mlp(torch.cat([nodes, incoming], dim=-1)), edges

    def edge_update(self, receiver_i: Tensor, sender_j: Tensor, edge: Tensor) -> Tensor:
        return receiver_i + sender_j + edge

    def message(self, edge: Tensor) -> Tensor:
        return edge

    def _first_layer(self) -> nn.Linear:
        return cast(nn.Linear, self.edge_mlp[0])


class MeshGraphNet(nn.Module):
    """Maps features on nodes and edges to one number a node."""

    def __init__(self, node_features: int, edge_features: int, rounds: int) -> None:
        super().__init__()
        self.node_encoder = mlp(node_features, LATENT)
        self.edge_encoder = mlp(edge_features, LATENT)
        self.processor = nn.ModuleList(Round() for _ in range(rounds))
        self.decoder = mlp(LATENT, 1, gain=0.01)

    def forward(self, nodes: Tensor, edges: Tensor, edge_index: Tensor) -> Tensor:
        """(nodes, batch, features), (edges, features) and (2, edges) give (nodes, batch)."""
        nodes, edges = self.node_encoder(nodes), self.edge_encoder(edges)[:, None]
        for each in self.processor:
            nodes, edges = each(nodes, edges, edge_index)
        return self.decoder(nodes)[..., 0]
