"""Training with no data: on an equation's residual, from a pool of the network's predictions."""

from diffmesh.training.settings import TrainingSettings
from diffmesh.training.trainer import Pool, train

__all__ = ["Pool", "TrainingSettings", "train"]
