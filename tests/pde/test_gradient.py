import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from diffmesh import Mesh
from diffmesh.pde import MeshGradient


@given(dim=st.integers(1, 3), seed=st.integers(0, 1000))
def test_linear_fields_are_exact_on_irregular_meshes(irregular, dim, seed):
    mesh = irregular(dim, 3, seed)
    slopes = torch.from_numpy(np.random.default_rng(seed).normal(size=(2, 3, dim)))
    u, gradient = slopes @ mesh.points.T + 7, MeshGradient(mesh)
    torch.testing.assert_close(gradient(u), slopes[:, :, None].expand(2, 3, mesh.n_nodes, dim))
    torch.testing.assert_close(gradient.per_cell(u)[:, :, 1], slopes)
    assert gradient.hessian(u).abs().max() < 1e-10


def test_on_a_regular_line_it_is_the_central_difference():
    mesh = Mesh.interval(-1, 1, 0.05)
    u = (3 * mesh.points[:, 0]).sin()
    once = np.gradient(u.numpy(), 0.05)
    np.testing.assert_allclose(MeshGradient(mesh)(u)[:, 0], once, atol=1e-12)
    np.testing.assert_allclose(MeshGradient(mesh).laplacian(u), np.gradient(once, 0.05), atol=1e-10)


def test_a_node_takes_the_plain_mean_of_its_cells():
    mesh = Mesh([[0.0], [1.0], [4.0]], [[0, 1], [1, 2]])
    assert MeshGradient(mesh)(torch.tensor([0.0, 2.0, 2.0]))[:, 0].tolist() == [2, 1, 0]


def test_second_derivatives_converge_at_second_order_inside():
    errors = []
    for spacing in (0.1, 0.05):
        mesh = Mesh.rectangle((-1, -1), (1, 1), spacing)
        x, y = mesh.points.T
        u = (x + 2 * y).sin()
        exact = -u[:, None, None] * torch.tensor([[1.0, 2.0], [2.0, 4.0]])
        inside = mesh.points.abs().amax(1) < 0.71
        errors.append((MeshGradient(mesh).hessian(u) - exact)[inside].abs().max())
    assert (errors[0] / errors[1]).log2().item() == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_it_is_differentiable_by_the_field_and_the_node_positions(irregular, dim):
    mesh = irregular(dim, 2)
    u = torch.rand(2, mesh.n_nodes, generator=torch.Generator().manual_seed(0)).double()

    def hessian(u, points):
        return MeshGradient(Mesh(points, mesh.cells)).hessian(u)

    inputs = (u.requires_grad_(), mesh.points.clone().requires_grad_())
    assert torch.autograd.gradcheck(hessian, inputs, fast_mode=True)


def test_on_a_surface_it_is_the_tangential_gradient(irregular):
    flat = irregular(2)
    mesh = Mesh(torch.cat([flat.points, flat.points[:, :1]], dim=1), flat.cells)  # the plane z = x
    found = MeshGradient(mesh)(mesh.points[:, 2].float())
    torch.testing.assert_close(found, torch.tensor([0.5, 0, 0.5]).expand_as(found))


def test_a_field_of_the_wrong_shape_is_refused(irregular):
    with pytest.raises(ValueError, match=r"u must be .* \(\*batch, 36\)"):
        MeshGradient(irregular(2))(torch.zeros(36, 2))
