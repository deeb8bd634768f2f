import gc
import weakref

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image

import diffmesh as dm
from diffmesh import pictures


def words(figure):
    return {text.get_text() for text in figure.texts} | {axes.get_xlabel() for axes in figure.axes}


def curve(figure):
    return np.concatenate(figure.axes[0].collections[1].get_segments()).T


def test_a_field_is_a_plotter_that_holds_its_values_and_draws_the_file(plate, opengl, tmp_path):
    u = plate.points[:, 0].float().requires_grad_()
    plotter = pictures.field(plate, u, tmp_path / "u.png", sources=dm.Sources([[0, 0]], 1.0, 0.1))
    (surface,) = (mesh for mesh in plotter.meshes if mesh.n_cells)
    np.testing.assert_allclose(surface["values"], surface.points[:, 0], atol=1e-6)
    plotter.off_screen = True
    shown, saved = plotter.screenshot().astype(int), np.array(Image.open(tmp_path / "u.png"))
    plotter.close()
    assert np.abs(shown - saved).mean() < 0.5


def test_a_plotter_that_nobody_keeps_is_freed(plate, opengl):
    plotter = weakref.ref(pictures.field(plate, plate.points[:, 0]))
    gc.collect()
    assert plotter() is None


def test_a_field_on_a_line_is_a_curve():
    rod = dm.Mesh.interval(0, 2, spacing=0.1)
    figure = pictures.field(rod, rod.points[:, 0] ** 2, label="T in K")
    x, u = curve(figure)
    assert isinstance(figure, Figure)
    assert figure.axes[0].get_ylabel() == "T in K"
    np.testing.assert_allclose(u, x**2)


def test_a_colour_bar_is_labelled_and_spans_the_field(plate):
    u = 300 + plate.points[:, 0]
    figure = pictures.field(plate, u, title="$5 or $6_", label="K", engine="matplotlib")
    figure.canvas.draw()
    assert figure.axes[0].get_xlim() == (299, 301)
    assert {"$5 or $6_", "K"} <= words(figure)


def test_a_placement_shows_its_paths_target_and_error(plate):
    u, paths = plate.points[:, 0], torch.tensor([[[0.0, 0.0]], [[0.5, 0.5]]])
    figure = pictures.placement(plate, u, paths, target=u + 0.25, engine="matplotlib")
    assert {"Field", "Target", "Error", "path", "heater"} <= words(figure)
    discs = figure.axes[3].collections[1].get_offsets()
    np.testing.assert_allclose([discs.min(axis=0), discs.max(axis=0)], paths[:, 0])


@pytest.mark.parametrize("on", ["node_volumes", "cell_volumes"])
def test_the_sensitivity_of_an_integral_is_its_weight_on_a_graded_mesh(on):
    rod = dm.Mesh(np.linspace(0, 1, 12)[:, None] ** 2, np.c_[range(11), range(1, 12)])
    quantity = torch.ones_like(getattr(rod, on), requires_grad=True)
    (3 * getattr(rod, on) @ quantity).backward()
    np.testing.assert_allclose(curve(pictures.sensitivity(rod, quantity.grad))[1], 3)


def test_every_public_mesh_can_be_drawn(public_meshes, tmp_path):
    for name in "annulus.msh", "copv.vtu", "unit_ball.mesh":
        mesh = dm.Mesh.read(public_meshes / name)
        pictures.field(mesh, mesh.points[:, 0], tmp_path / "u.png", engine="matplotlib")
        assert len(Image.open(tmp_path / "u.png").getcolors(1 << 24)) > 1000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, u: pictures.field(m, u[None]), r"u must have shape \(441,\)"),
        (lambda m, u: pictures.field("part.msh", u), "mesh must be"),
        (lambda m, u: pictures.field(m, u, "u.gif"), r"\.png"),
        (lambda m, u: pictures.field(m, u, sources=[[0, 0]]), "sources must be"),
        (lambda m, u: pictures.field(m, u, sources=dm.Sources([[[0, 0]]], 1, 1)), "batch axis"),
        (lambda m, u: pictures.placement(m, u, [[0, 0]]), "paths must have shape"),
        (lambda m, u: pictures.sensitivity(m, u[1:]), "gradient must have shape"),
    ],
)
def test_bad_input_is_refused_by_name(plate, call, message):
    with pytest.raises(ValueError, match=message):
        call(plate, np.zeros(plate.n_nodes))
