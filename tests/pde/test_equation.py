import math

import numpy as np
import pytest
import skfem
import torch
from skfem.models.poisson import laplace, mass

import diffmesh as dm
from diffmesh.pde import Dirichlet, Equation, Neumann

LINE = dm.Mesh.interval(0, 1, 0.125)
METHODS = ["paper", "improved"]


def heat(s):
    return s.u_t - s.laplacian


def test_the_loss_is_backward_euler_plus_weighted_boundary_terms():
    x, (u0, u1) = np.linspace(0, 1, 9), np.random.default_rng(0).normal(size=(2, 9))
    equation = Equation(
        LINE,
        lambda s: s.u_t + s.u * s.grad[..., 0] - s.hessian[..., 0, 0] - s.t * s.x[:, 0],
        dt=0.1,
        boundary={"left": Neumann(2, weight=3), "right": Dirichlet(lambda t, x: t, weight=10)},
        method="paper",
    )
    slope = np.gradient(u1, x)
    pde = (u1 - u0) / 0.1 + u1 * slope - np.gradient(slope, x) - 0.6 * x
    total = (pde[1:-1] ** 2).mean() + 3 * (-slope[0] - 2) ** 2 + 10 * (u1[-1] - 0.6) ** 2
    assert equation.loss(u0, u1, t=0.5).item() == pytest.approx(total)


def test_an_obstacle_node_is_penalised_for_its_value():
    held, ones = torch.arange(9) == 4, torch.ones(9)
    residuals = Equation(LINE, heat, dt=0.1, method="paper").residuals(ones, ones, obstacles=held)
    assert residuals.square().tolist() == (100 * held).tolist()


def test_a_steady_problem_forgets_the_old_field():
    equation = Equation(LINE, lambda s: heat(s) + 2, dt=math.inf, boundary=Dirichlet(0))
    x = LINE.points[:, 0]
    assert equation.loss(100 * x, x * (x - 1)) < 1e-24 < equation.loss(x * (x - 1), 0 * x)


def test_the_midpoint_rule_evaluates_half_way():
    equation = Equation(LINE, lambda s: s.u + 10 * s.t, dt=0.2, theta=0.5)
    assert equation.residuals(torch.zeros(9), torch.ones(9), t=1)[0] == pytest.approx(11.5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_linear_field_meets_its_neumann_terms_on_every_side(irregular, method, dim):
    mesh, slopes = irregular(dim, 3), torch.tensor([1.0, -2.0, 3.0]).double()[:dim]
    outward = [sign * float(slope) for slope in slopes for sign in (-1, 1)]
    u = mesh.points @ slopes
    for factor, solved in ((1, True), (-1, False)):
        sides = {
            name: Neumann(factor * g) for name, g in zip(mesh.boundaries, outward, strict=True)
        }
        for residual in (heat, lambda s: s.diffusion(2.0)):
            equation = Equation(mesh, residual, dt=1.0, boundary=sides, method=method)
            assert (equation.loss(u, u) < 1e-20) == solved


def test_the_compact_laplacian_is_scikit_fems(irregular):
    mesh = irregular(2)
    grid = skfem.MeshTri(mesh.points.numpy().T.copy(), mesh.cells.numpy().T.copy())
    basis = skfem.Basis(grid, skfem.ElementTriP1())
    u = np.random.default_rng(0).normal(size=mesh.n_nodes)
    expected = -(laplace.assemble(basis) @ u) / (mass.assemble(basis) @ np.ones_like(u))
    found = Equation(mesh, lambda s: s.laplacian, dt=1.0).residuals(u, u)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_diffusion_takes_a_coefficient_that_depends_on_the_field(method):
    mesh = dm.Mesh.rectangle((0, 0), (1, 1), 0.125)
    u = mesh.points @ torch.tensor([1.0, 2.0]).double()
    found = Equation(mesh, lambda s: s.diffusion(s.u), dt=1.0, method=method).residuals(u, u)
    np.testing.assert_allclose(found.reshape(9, 9)[1:-1, 1:-1], 5)  # |∇u|²


@pytest.mark.parametrize(
    "residual",
    [
        lambda s: s.grad,
        lambda s: s.u.mean(),
        lambda s: s.u[0],
        lambda s: s.u_t + s.grad,
        lambda s: s.u - s.x,
        lambda s: s.u_xx,
        lambda s: None,
        lambda s: np.sin(s.u.numpy()),
        lambda s: s.u.detach(),
        "u_t - u_xx",
    ],
)
def test_a_wrong_residual_is_refused_before_any_training(residual):
    with pytest.raises(ValueError, match="residual"):
        Equation(LINE, residual, dt=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "dt"),
        ({"dt": math.nan}, "dt"),
        ({"theta": 0.2}, "theta"),
        ({"theta": 0.5, "dt": math.inf}, "theta"),
        ({"method": "best"}, "method.*paper, improved"),
        ({"boundary": {"lft": Dirichlet(0)}}, "did you mean 'left'"),
        ({"boundary": dm.Dirichlet(0)}, "diffmesh.pde.Dirichlet"),
        ({"boundary": Dirichlet(lambda t, x: x)}, "boundary 'outline' has shape"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        Equation(LINE, heat, **{"dt": 0.1} | options)


def test_a_neumann_term_inside_the_mesh_is_refused():
    mesh = LINE.with_boundaries(middle=[[4]])
    with pytest.raises(ValueError, match="'middle' is not on the mesh's outline"):
        Equation(mesh, heat, dt=0.1, boundary={"middle": Neumann(1)})
