import numpy as np
import pytest
from scipy.spatial import Delaunay

from diffmesh import Mesh


@pytest.fixture(scope="session")
def irregular():
    """Makes a mesh of the unit line, square or cube, whose inner nodes are shaken."""

    def make(dim, cells=5, seed=0):
        if dim == 1:
            grid = Mesh.interval(0, 1, 1 / cells)
        else:
            grid = (Mesh.rectangle, Mesh.box)[dim - 2]((0,) * dim, (1,) * dim, 1 / cells)
        points = grid.points.numpy().copy()
        shake = np.random.default_rng(seed).uniform(-0.2, 0.2, points.shape) / cells
        points += shake * ((points > 0) & (points < 1))
        simplices = Delaunay(points).simplices if dim == 2 else grid.cells
        return Mesh(points, simplices, boundaries=grid.boundaries)

    return make
