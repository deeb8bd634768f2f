"""Meshes of lines, triangles and tetrahedra: making, reading and searching them."""

from diffmesh.mesh.mesh import Mesh

__all__ = ["Mesh"]
