"""Pictures of fields, rollouts, episodes, placements and sensitivities.

PyVista and matplotlib load when the first picture is drawn.
"""

from diffmesh.pictures.animations import episode, rollout
from diffmesh.pictures.frame import Frame
from diffmesh.pictures.movies import require_animation_path
from diffmesh.pictures.renderer import Renderer
from diffmesh.pictures.stills import field, placement, require_still_path, sensitivity

__all__ = [
    "Frame",
    "Renderer",
    "episode",
    "field",
    "placement",
    "require_animation_path",
    "require_still_path",
    "rollout",
    "sensitivity",
]
