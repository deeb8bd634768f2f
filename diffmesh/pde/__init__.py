"""Learning a PDE on a mesh with no data: state its residual, fit a model, roll it out."""

from diffmesh.pde.boundary import Dirichlet, Neumann
from diffmesh.pde.equation import Equation, State
from diffmesh.pde.gradient import MeshGradient
from diffmesh.pde.model import Model
from diffmesh.training import TrainingSettings

__all__ = [
    "Dirichlet",
    "Equation",
    "MeshGradient",
    "Model",
    "Neumann",
    "State",
    "TrainingSettings",
]
