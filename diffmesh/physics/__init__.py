"""The heat equation c ∂u/∂t = ∇·(k ∇u) + q: its statement and its discretisation."""

from diffmesh.physics.conditions import Dirichlet, Neumann, Robin
from diffmesh.physics.problem import HeatProblem
from diffmesh.physics.scene import Obstacles, Sources

__all__ = ["Dirichlet", "HeatProblem", "Neumann", "Obstacles", "Robin", "Sources"]
