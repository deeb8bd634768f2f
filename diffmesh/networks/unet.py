"""The graph U-Net behind `backend="gn"`, in PyTorch Geometric.

It maps the residual b of x − (θ/d) W x = b to an estimate of x, and is linear in b, which makes
superposition, steady states and a shift of the temperature scale exact. On each level an encoder
reads dimensionless local features and gives every node its α and β for every round of

    x ← x + α (b − x + (θ/d) Σ_j w_ij x_j) + β (x − previous x).

Halfway through its rounds a level hands its residual to the next, and takes the answer back
through a learned gate. Obstacles reach a coarse level as the conductance that they absorb.
Node values are `(nodes, scenes)`, so the scenes of a batch share one graph.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import scipy.sparse
import torch
from torch import Tensor, nn
from torch_geometric.nn import MessagePassing

from diffmesh.kernels.layout import FEATURES
from diffmesh.networks.hierarchy import Level
from diffmesh.networks.unet_weights import DEEP, FLAT, INPUTS, Encoder

ROUNDS = {f"{FLAT}{rounds}": rounds for rounds in (3, 4, 5, 6, 8, 11, 15)}
ROUNDS |= dict(zip(DEEP, (6, 4, 4), strict=True))
UNITS = 16


@dataclass(frozen=True)
class Links:
    """A sparse matrix as weighted edges from its columns to its rows."""

    edge_index: Tensor
    weights: Tensor
    size: tuple[int, int]

    @classmethod
    def of(cls, matrix: scipy.sparse.sparray, like: Tensor) -> "Links":
        """The edges of `matrix`, on the device and in the precision of `like`."""
        entries = matrix.tocoo()
        ends = torch.stack([torch.from_numpy(entries.col), torch.from_numpy(entries.row)])
        weights = like.new_tensor(entries.data)[:, None]
        return cls(ends.to(like.device, torch.int64), weights, matrix.shape[::-1])


@dataclass(frozen=True)
class Graph:
    """A `Level` as tensors, with the edges to and from the next level if there is one."""

    links: Links
    diagonal: Tensor
    features: Tensor
    down: Links | None
    up: Links | None

    @classmethod
    def of(cls, level: Level, like: Tensor) -> "Graph":
        """`level` on the device and in the precision of `like`."""
        transfer = level.prolongation
        return cls(
            Links.of(level.conductances, like),
            like.new_tensor(level.diagonal)[:, None],
            like.new_tensor(level.features.T),
            None if transfer is None else Links.of(transfer.T, like),
            None if transfer is None else Links.of(transfer, like),
        )


@dataclass(frozen=True)
class Encoded:
    """A level in a batch of scenes: d, θ, θ/d and the encoder's outputs."""

    graph: Graph
    diagonal: Tensor
    openness: Tensor
    gain: Tensor
    coefficients: tuple[Tensor, ...]


class Conduct(MessagePassing):
    """Each node sums its neighbours' values, weighted by the edges."""

    def __init__(self) -> None:
        super().__init__(aggr="sum")

    def forward(self, links: Links, x: Tensor) -> Tensor:
        return self.propagate(links.edge_index, x=(x, None), weight=links.weights, size=links.size)

    def message(self, x_j: Tensor, weight: Tensor) -> Tensor:
        return weight * x_j


class GraphUNet(nn.Module):
    """The network. Untrained, it is Jacobi's iteration: with momentum, or as multigrid."""

    def __init__(self, encoders: Mapping[str, Encoder]) -> None:
        super().__init__()
        self.conduct = Conduct()
        self.hidden = nn.ParameterDict({n: torch.tensor(e.hidden) for n, e in encoders.items()})
        self.output = nn.ParameterDict({n: torch.tensor(e.output) for n, e in encoders.items()})

    @classmethod
    def untrained(cls, seed: int) -> "GraphUNet":
        """A network to start training from."""
        generator = torch.Generator().manual_seed(seed)
        encoders = {}
        for name, rounds in ROUNDS.items():
            output = torch.zeros(2 * rounds, UNITS + 1)
            output[0::2, -1], output[1, -1] = 0.8, 1.0
            inputs = INPUTS if name in DEEP else FEATURES
            hidden = 0.5 * torch.randn(UNITS, inputs + 1, generator=generator)
            hidden[:, -1] = 0.2 - 0.5 * hidden[:, :-1].sum(1)  # every unit starts alive
            if name not in DEEP:  # the first unit passes on the nodes' squared gain
                hidden[0], hidden[0, 1], output[2:, 0] = 0.0, 1.0, 0.8
            encoders[name] = Encoder(hidden.numpy(), output.numpy())
        return cls(encoders)

    def encode(
        self,
        graphs: Sequence[Graph],
        roles: Sequence[str],
        free: Tensor,
        openness: Tensor,
        diagonal: Tensor,
    ) -> list[Encoded]:
        """Prepare every level for scenes with this θ and d. `free` is `(nodes, 1)`."""
        closed, levels = free - openness, []
        for index, (graph, role) in enumerate(zip(graphs, roles, strict=True)):
            around = self.conduct(graph.links, closed)
            hidden, output = self.hidden[role].to(closed), self.output[role].to(closed)
            units = (graph.features @ hidden[:, :FEATURES].T + hidden[:, -1])[:, None]
            if hidden.shape[1] > FEATURES + 1:
                moving = torch.stack([closed, around / graph.diagonal], dim=-1)
                units = units + moving @ hidden[:, FEATURES:-1].T
            outputs = torch.addmm(output[:, -1:], output[:, :-1], units.relu().flatten(0, 1).T)
            outputs = outputs.view(-1, *units.shape[:2])
            levels.append(Encoded(graph, diagonal, openness, openness / diagonal, outputs.unbind()))
            if graph.down is not None:
                absorbed = torch.relu(self.conduct(graph.down, openness * around))
                diagonal = graphs[index + 1].diagonal
                openness, closed = (
                    diagonal / (diagonal + absorbed),
                    absorbed / (diagonal + absorbed),
                )
        return levels

    def operator(self, level: Encoded, x: Tensor) -> Tensor:
        """x − (θ/d) W x."""
        return x - level.gain * self.conduct(level.graph.links, x)

    def forward(self, levels: Sequence[Encoded], rhs: Tensor) -> Tensor:
        """An estimate of x from b, both `(nodes, scenes)`."""
        level = levels[0]
        alphas, (gate, *betas) = level.coefficients[0::2], level.coefficients[1::2]
        previous, x = torch.zeros_like(rhs), alphas[0] * rhs
        for index, (alpha, beta) in enumerate(zip(alphas[1:], betas, strict=True), start=1):
            if index == len(alphas) // 2 and len(levels) > 1:
                rest = level.diagonal * (rhs - self.operator(level, x))
                coarse = self(levels[1:], levels[1].gain * self.conduct(level.graph.down, rest))
                x = x + gate * level.openness * self.conduct(level.graph.up, coarse)
            previous, x = x, x + alpha * (rhs - self.operator(level, x)) + beta * (x - previous)
        return x
