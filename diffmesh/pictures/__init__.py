"""Pictures of fields, rollouts, episodes, placements and sensitivities."""

from diffmesh.pictures.frame import Frame

__all__ = ["Frame"]
