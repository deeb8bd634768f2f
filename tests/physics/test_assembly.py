import numpy as np
import pytest
import skfem
import torch
from skfem.models import laplace, unit_load

import diffmesh as dm
from diffmesh.physics.assembly import assemble


@pytest.mark.parametrize(
    ("kind", "element"),
    [
        (skfem.MeshLine, skfem.ElementLineP1),
        (skfem.MeshTri, skfem.ElementTriP1),
        (skfem.MeshTet, skfem.ElementTetP1),
    ],
)
def test_matrices_equal_scikit_fems_on_irregular_meshes(kind, element):
    regular = kind().refined(2)
    noise = np.random.default_rng(0).uniform(-0.04, 0.04, regular.p.shape)
    theirs = kind(regular.p + noise, regular.t)
    basis = skfem.Basis(theirs, element())
    system = assemble(dm.HeatProblem(dm.Mesh(theirs.p.T, theirs.t.T), 3.0, 2.0, generation=5.0))
    stiffness = np.diag(system.stiffness()) - system.matrix().toarray()
    np.testing.assert_allclose(stiffness, 3 * laplace.assemble(basis).toarray(), atol=1e-10)
    np.testing.assert_allclose(system.capacity, 2 * unit_load.assemble(basis))
    np.testing.assert_allclose(system.generation, 5 * unit_load.assemble(basis))


def test_a_node_on_two_held_boundaries_takes_their_mean():
    mesh = dm.Mesh.rectangle((0, 0), (1, 1), spacing=0.5)
    held = {"left": dm.Dirichlet(1.0), "bottom": dm.Dirichlet(3.0)}
    wall = assemble(dm.HeatProblem(mesh, boundary=held)).boundary_at(0.0)[2]
    assert wall[mesh.points.sum(1) == 0].item() == 2.0


def test_regions_take_their_own_values_and_generation_defaults_to_zero():
    mesh = dm.Mesh.interval(0, 1, 0.1).with_regions(
        a=lambda x: x[:, 0] < 0.3, b=lambda x: x[:, 0] > 0.3
    )
    system = assemble(dm.HeatProblem(mesh, heat_capacity={"a": 2, "b": 4}, generation={"a": 10}))
    torch.testing.assert_close(system.capacity.sum().item(), 2 * 0.3 + 4 * 0.7)
    torch.testing.assert_close(system.generation.sum().item(), 3.0)
