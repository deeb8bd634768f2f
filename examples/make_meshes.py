"""Generate the examples' meshes, in millimetres: `pip install gmsh`, then run this file."""

import math
from collections.abc import Callable
from pathlib import Path

import gmsh

occ = gmsh.model.occ
Box = tuple[float, ...]  # lower x, y, z, then upper x, y, z


def wafer_chuck() -> None:
    """A 330 mm plate under a 300 mm wafer, with three holes for the lift pins."""
    pieces, _ = occ.fragment(*([(2, occ.addDisk(0, 0, 0, r, r))] for r in (165, 150)))
    angles = [math.radians(degrees) for degrees in (90, 210, 330)]
    occ.cut(pieces, [(2, occ.addDisk(60 * math.cos(a), 60 * math.sin(a), 0, 6, 6)) for a in angles])
    occ.synchronize()
    name(2, "wafer", lambda box: box[3] < 160)
    name(2, "margin", lambda box: box[3] > 160)
    name(1, "rim", lambda box: box[3] > 160)
    name(1, "pins", lambda box: box[3] < 100)
    save("wafer_chuck.msh", dim=2, size=8)


def mould() -> None:
    """Half of a compression mould: a block with a dish-shaped cavity and two guide-pin bores."""
    block = occ.addBox(-80, -60, 0, 160, 120, 60)
    liner = occ.addCone(0, 0, 34, 0, 0, 26, 36, 49)
    cavity = occ.addCone(0, 0, 42, 0, 0, 18, 31, 40)
    bores = [occ.addCylinder(side * 63, side * 43, 0, 0, 0, 60, 8) for side in (-1, 1)]
    pieces, _ = occ.fragment([(3, block)], [(3, liner)])
    occ.cut(pieces, [(3, tool) for tool in (cavity, *bores)])
    occ.synchronize()
    name(3, "insert", lambda box: box[2] > 1)
    name(3, "bolster", lambda box: box[2] < 1)
    name(2, "base", lambda box: box[5] < 1)
    name(2, "cavity", lambda box: 41 < box[2] < 43)
    save("mould.msh", dim=3, size=8.5)


def name(dim: int, label: str, test: Callable[[Box], bool]) -> None:
    """Make a physical group of the entities whose bounding boxes pass `test`."""
    entities = gmsh.model.getEntities(dim)
    tags = [tag for _, tag in entities if test(gmsh.model.getBoundingBox(dim, tag))]
    gmsh.model.addPhysicalGroup(dim, tags, name=label)


def save(file: str, dim: int, size: float) -> None:
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 10)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(Path(__file__).with_name(file)))
    gmsh.clear()


if __name__ == "__main__":
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 2)
    wafer_chuck()
    mould()
    gmsh.finalize()
