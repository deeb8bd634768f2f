"""Heaters, obstacles, trails, plans, zones and sensors, as discs drawn over the field.

Every mark is made of discs, lines too, so an engine needs only to paint discs in order.
"""

import numpy as np

from diffmesh.pictures.frame import Frame
from diffmesh.pictures.skin import Skin, in_space

INK, WHITE, CYAN, GREEN = (24, 28, 38), (255, 255, 255), (40, 200, 255), (60, 225, 130)
SLATE, SILVER = (98, 112, 134), (200, 208, 220)
COLOURS = (INK, WHITE, CYAN, GREEN, SLATE, SILVER)

Colour = tuple[int, int, int]

# A frame's attribute: its glyph, the glyph's colour and its name in the legend.
LEGEND: dict[str, tuple[str, Colour, str]] = {
    "heaters": ("◉", INK, "heater"),
    "trails": ("▬", CYAN, "path"),
    "plan": ("•••", GREEN, "plan"),
    "obstacles": ("●", SLATE, "obstacle"),
    "zone": ("◌", INK, "zone"),
    "sensors": ("○", INK, "sensor"),
}
HEATER_RADIUS = 0.026  # like every size here, a share of the mesh's extent
_MOST_IN_A_LINE = 1500


def discs_of(frame: Frame, skin: Skin) -> np.ndarray:
    """(D, 8) rows of x, y, z, radius and RGBA from 0 to 255, in the order to paint them."""
    unit = skin.extent
    layers = [np.empty((0, 8))]
    if frame.obstacles is not None:
        centers = in_space(frame.obstacles)
        seen = np.linalg.norm(centers - centers.clip(*skin.box), axis=1) < frame.radii
        centers, radii = centers[seen], frame.radii[seen]
        if skin.dim == 2:
            layers += [_discs(centers, radii, SILVER), _discs(centers, radii - unit / 200, SLATE)]
        else:  # a ball would hide what lies behind it
            layers.append(_discs(centers, radii, SLATE, opacity=0.7))
    if frame.zone is not None:
        layers += _rimmed(_zone_outline(frame.zone, skin), unit / 220, WHITE, unit)
    if frame.sensors is not None:
        layers += _rimmed(in_space(frame.sensors), unit / 90, WHITE, unit)
    if frame.trails is not None and len(frame.trails):
        for trail in in_space(frame.trails).swapaxes(0, 1):
            line, age = _line(trail, unit / 500)
            layers.append(_discs(line, unit * (0.002 + 0.0045 * age), CYAN))
    if frame.plan is not None:
        layers += _rimmed(in_space(frame.plan).reshape(-1, 3), unit / 125, GREEN, unit)
    if frame.heaters is not None:
        centers, radius = in_space(frame.heaters), unit * HEATER_RADIUS
        power = np.ones(len(centers)) if frame.power is None else np.abs(frame.power).clip(0, 1)
        layers += _rimmed(centers, radius, WHITE, unit)
        layers.append(_discs(centers, 0.8 * radius, INK))
        layers.append(_discs(centers, 0.62 * radius * np.sqrt(power), WHITE))
    discs = np.concatenate(layers)
    return discs[discs[:, 3] > 0]


def marks_in(frame: Frame) -> set[str]:
    """The keys of LEGEND that a frame shows."""
    return {name for name in LEGEND if (mark := getattr(frame, name)) is not None and mark.size}


def _discs(
    centers: np.ndarray, radius: np.ndarray | float, colour: Colour, opacity: float = 1.0
) -> np.ndarray:
    discs = np.empty((len(centers), 8))
    discs[:, :3], discs[:, 3], discs[:, 4:] = centers, radius, (*colour, 255 * opacity)
    return discs


def _rimmed(centers: np.ndarray, radius: float, colour: Colour, unit: float) -> list[np.ndarray]:
    """Discs with a dark rim, which shows on the bright end of a colour map."""
    return [_discs(centers, radius + unit / 300, INK), _discs(centers, radius, colour)]


def _line(corners: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Points `gap` apart along a polyline, and how far along each is, from 0 to 1."""
    length = np.r_[0.0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum()]
    share = np.linspace(0, 1, int(min(length[-1] / gap, _MOST_IN_A_LINE)) + 1)
    return np.c_[*(np.interp(share * length[-1], length, axis) for axis in corners.T)], share


def _zone_outline(zone: np.ndarray, skin: Skin) -> np.ndarray:
    """Evenly spread points on the skin at which the zone's level passes 0."""
    level = skin.weights @ (zone - 0.5 if zone.min() >= 0 and zone.max() == 1 else zone)
    inside = level[skin.triangles] > 0
    starts = skin.triangles
    ends = np.roll(starts, 1, axis=1)
    crossed = inside != np.roll(inside, 1, axis=1)
    i, j = starts[crossed], ends[crossed]
    share = (level[i] / (level[i] - level[j]))[:, None]
    points = skin.points[i] + share * (skin.points[j] - skin.points[i])
    if skin.dim == 1 or not len(points):
        return points
    first, second = points[0::2], points[1::2]  # a triangle is crossed on two edges or none
    points = np.linspace(first, second, 8).reshape(-1, 3)
    dots = []
    while len(points) and len(dots) < _MOST_IN_A_LINE:
        distance = np.linalg.norm(points - (dots[-1] if dots else points[0]), axis=1)
        dots.append(points[distance.argmin()])
        points = points[np.linalg.norm(points - dots[-1], axis=1) > skin.extent / 50]
    return np.array(dots)
