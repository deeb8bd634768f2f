import numpy as np
import pytest
import scipy.integrate
import torch

from diffmesh.paper import exact, reference, weno
from diffmesh.paper.scenes import TEST_SEEDS, TRAINING_SEEDS, Scene

AXIS = np.linspace(-1, 1, 41)
POINTS = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), axis=-1).reshape(-1, 2)


def derivatives(solution, t, x, h):
    u = solution(t + h * np.arange(-1, 2), x + h * np.arange(-1, 2))
    u_t, u_x = (u[2, 1] - u[0, 1]) / (2 * h), (u[1, 2] - u[1, 0]) / (2 * h)
    return u[1, 1], u_t, u_x, np.diff(u[1], 2)[0] / h**2


@pytest.mark.parametrize(("t", "x"), [(0.05, 0.9), (0.3, -0.4), (0.6, 0.01), (0.99, 0.5)])
def test_the_exact_solutions_satisfy_their_equations(t, x):
    _, u_t, _, u_xx = derivatives(exact.heat, t, x, 1e-4)
    assert u_t == pytest.approx(0.04 * u_xx, rel=1e-4)
    u, u_t, u_x, u_xx = derivatives(exact.burgers, t, x, 1e-5)
    assert u_t + u * u_x == pytest.approx(0.01 / np.pi * u_xx, rel=1e-3, abs=1e-6)
    _, u_t, u_x, _ = derivatives(exact.eikonal, t, x, 1e-4)
    assert u_t + abs(u_x) == pytest.approx(1)


def test_the_exact_solutions_meet_their_initial_and_boundary_conditions():
    early, later = np.array([1e-9]), np.array([0.5])
    np.testing.assert_allclose(exact.heat(early, AXIS)[0], np.sinc(2 * AXIS), atol=1e-3)
    np.testing.assert_allclose(exact.burgers(early, AXIS)[0], -np.sin(np.pi * AXIS), atol=1e-7)
    assert derivatives(exact.heat, 0.5, 1.0, 1e-4)[2] == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(exact.burgers(later, AXIS)[0, [0, -1]], 0, atol=1e-12)


def test_with_no_disc_the_reference_is_the_sine_series():
    far, one = np.array([[9.0, 9.0]]), np.ones(1)
    scene = Scene(far, 0.1 * one, one, 40 * one, np.array([[0.2, -0.1]]))
    x, waves = np.linspace(-1, 1, 2001), np.pi / 2 * np.arange(1, 60)[:, None]

    def line(center, t):
        bump = np.exp(-20 * (x - center) ** 2)
        weights = scipy.integrate.trapezoid(bump * np.sin(waves * (x + 1)), x)
        return (weights * np.exp(-0.5 * waves[:, 0] ** 2 * t)) @ np.sin(waves * (AXIS + 1))

    found = reference.solve(scene, space=3)
    for step in (1, 10, 100):
        expected = np.outer(line(0.2, step / 100), line(-0.1, step / 100)).flatten()
        np.testing.assert_allclose(found[step], expected, atol=1.5e-3 * expected.max())


def test_round_discs_the_reference_converges_at_second_order_in_space_and_time():
    scene = Scene.random(3)
    finest = reference.solve(scene, space=6, steps=10)[-1]
    coarse, fine = (reference.solve(scene, space=k, steps=10)[-1] for k in (1, 2))
    assert np.linalg.norm(coarse - finest) > 3.3 * np.linalg.norm(fine - finest)
    errors = [reference.solve(scene, space=1, time=k, steps=10)[-1] - coarse for k in (4, 8)]
    assert np.linalg.norm(errors[0]) / np.linalg.norm(errors[1]) == pytest.approx(4, rel=0.1)


def test_scenes_span_the_papers_ranges_and_the_scored_ones_are_unseen():
    scenes = [Scene.random(seed) for seed in TRAINING_SEEDS]
    assert len(scenes) == 500 and not set(TRAINING_SEEDS) & set(TEST_SEEDS)
    assert {len(s.radii) for s in scenes} == {len(s.heights) for s in scenes} == {1, 2, 3, 4}
    ranges = {"centers": (-0.8, 0.8), "radii": (0.1, 0.3), "heights": (0, 5), "sharpness": (10, 50)}
    for name, (low, high) in ranges.items():
        values = np.concatenate([getattr(scene, name) for scene in scenes])
        np.testing.assert_allclose([values.min(), values.max()], [low, high], atol=high / 100)
    assert not scenes[0].initial(POINTS)[scenes[0].distance(POINTS) <= 0].any()


def test_the_upwind_stencils_are_of_high_order_on_smooth_fields():
    errors = []
    for nodes in (21, 41):
        x, h = torch.linspace(-1, 1, nodes, dtype=torch.float64), 2 / (nodes - 1)
        u, slope = (torch.pi * x).sin(), torch.pi * (torch.pi * x).cos()
        at = int(0.65 * (nodes - 1) + 0.5)  # x = 0.3
        flux = weno.burgers_flux_slope(u, h) - u * slope
        errors.append(torch.stack([flux, weno.upwind_steepness(u, h) - slope.abs()])[:, at].abs())
    assert (errors[0] / errors[1] > 16).all()
