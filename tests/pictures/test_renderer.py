import concurrent.futures
import copy
import multiprocessing
import os
import pickle
import sys

import numpy as np
import pytest
import torch
from matplotlib import colormaps

import diffmesh as dm
from diffmesh.pictures import Frame, Renderer, marks, painter


def ramp(mesh):
    x = mesh.points[:, 0]
    return (x - x.min()) / (x.max() - x.min())


def count(image, colour):
    return (np.abs(image.astype(int) - colour).max(axis=-1) <= 2).sum()


def test_a_pixel_has_the_colour_of_the_temperature_there(plate, engine, locate):
    renderer = Renderer(plate, limits=(10, 14), engine=engine)
    pixel = locate(renderer.render(Frame(np.full(plate.n_nodes, 10.0))))
    image = renderer.render(Frame(12 + plate.points[:, 0] + plate.points[:, 1] / 2))
    for x, y in np.random.default_rng(0).uniform(-0.9, 0.9, (20, 2)):
        expected = colormaps["inferno"]((2 + x + y / 2) / 4, bytes=True)[:3]
        np.testing.assert_allclose(image[pixel(x, y)], expected, atol=5)


def test_an_obstacle_is_drawn_in_its_place_and_at_its_size(plate, engine, locate):
    renderer, cold = Renderer(plate, engine=engine), np.zeros(plate.n_nodes)
    pixel = locate(renderer.render(Frame(cold)))
    image = renderer.render(Frame(cold, obstacles=[[0.4, -0.3], [99, 99]], radii=[0.3, 0.3]))
    on_plate = image[: pixel(0, -1)[0]].max(axis=-1) > 60
    on_plate[: pixel(0, 0.98)[0]] = on_plate[:, : pixel(-0.98, 0)[1]] = False
    on_plate[:, pixel(0.98, 0)[1] :] = False
    radius = pixel(0.3, 0)[1] - pixel(0, 0)[1]
    np.testing.assert_allclose(np.argwhere(on_plate).mean(axis=0), pixel(0.4, -0.3), atol=1.5)
    assert on_plate.sum() == pytest.approx(np.pi * radius**2, rel=0.05)


@pytest.mark.parametrize(
    ("name", "value", "where", "colour"),
    [
        ("heaters", [[0.5, 0.2]], (0.5, 0.2), marks.WHITE),
        ("sensors", [[-0.5, 0.2]], (-0.5, 0.2), marks.WHITE),
        ("plan", [[[0.1, 0.7]], [[0.3, 0.7]]], (0.3, 0.7), marks.GREEN),
        ("trails", [[[-0.8, -0.6]], [[0.8, -0.6]]], (0.5, -0.6), marks.CYAN),
    ],
)
def test_a_mark_shows_where_it_is_and_leaves_with_its_frame(
    plate, engine, locate, name, value, where, colour
):
    renderer, cold = Renderer(plate, engine=engine), np.zeros(plate.n_nodes)
    pixel = locate(renderer.render(Frame(cold)))(*where)
    np.testing.assert_allclose(renderer.render(Frame(cold, **{name: value}))[pixel], colour, atol=3)
    assert renderer.render(Frame(cold))[pixel].max() < 10


@pytest.mark.parametrize(("mask", "tolerance"), [(False, 0.005), (True, 0.08)])
def test_a_zone_is_outlined_all_round(plate, mask, tolerance):
    level = 0.52 - plate.points.norm(dim=1)
    frame = Frame(level, zone=level > 0 if mask else level)
    dots = marks.discs_of(frame, Renderer(plate)._skin)["zone"]
    np.testing.assert_allclose(np.hypot(dots[:, 0], dots[:, 1]), 0.52, atol=tolerance)
    assert np.diff(np.sort(np.arctan2(dots[:, 1], dots[:, 0]))).max() < 0.2


def test_the_error_is_red_where_the_field_is_too_warm(plate, engine):
    renderer, u = Renderer(plate, limits=(0, 1), engine=engine), np.full(plate.n_nodes, 0.5)
    warm, cold = (
        renderer.render(Frame(u, target=u - d))[150, -150].astype(int) for d in (0.3, -0.3)
    )
    assert warm[0] > warm[2] + 40
    assert cold[2] > cold[0] + 40


def test_the_scale_of_the_first_frame_stays(plate):
    frames = Frame(ramp(plate)), Frame(ramp(plate) / 2)
    found, given = (Renderer(plate, limits=ends, engine="matplotlib") for ends in (None, (0, 1)))
    for frame in frames:
        np.testing.assert_array_equal(found.render(frame), given.render(frame))


def shapes():
    flat = dm.Mesh.rectangle((-1, -1), (1, 1), spacing=0.1)
    dome = torch.cat([flat.points, -flat.points.square().sum(1, keepdim=True) / 3], dim=1)
    turns = np.linspace(0, 9, 80)
    wire = np.c_[np.cos(turns), np.sin(turns), turns / 5], np.c_[range(79), range(1, 80)]
    return {
        "microchip": dm.Mesh(flat.points * 1e-7, flat.cells),
        "survey": dm.Mesh(flat.points * torch.tensor([30, 10]) + 4e6, flat.cells),
        "surface": dm.Mesh(dome, flat.cells),
        "solid": dm.Mesh.box((0, 0, 0), (2, 1, 1), spacing=0.1),
        "wire": dm.Mesh(*wire),
    }


@pytest.mark.parametrize("name", ["microchip", "survey", "surface", "solid", "wire"])
def test_both_engines_draw_the_same_picture(opengl, name):
    mesh = shapes()[name]
    frame = Frame(ramp(mesh), plan=mesh.points[None, [3, mesh.n_nodes // 2]], caption="$a_$ | b")
    images = [Renderer(mesh, engine=each).render(frame) for each in ("pyvista", "matplotlib")]
    assert (np.abs(images[0].astype(int) - images[1]).max(axis=-1) > 40).mean() < 0.03
    green = [count(image[:-40], marks.GREEN) for image in images]
    assert green[0] == pytest.approx(green[1], rel=0.3)
    assert green[0] > 20


def test_renderers_that_share_the_plotter_do_not_disturb_each_other(plate, opengl):
    solid = dm.Mesh.box((0, 0, 0), (1, 1, 1), spacing=0.5)
    mine, frame = Renderer(plate), Frame(ramp(plate), target=ramp(plate) ** 2)
    before = mine.render(frame)
    Renderer(solid, size=(300, 400)).render(Frame(ramp(solid), heaters=[[0.5, 0.5, 0.5]]))
    np.testing.assert_array_equal(mine.render(frame), before)


def test_fifty_renderers_use_one_child_process(plate, opengl):
    frame = Frame(ramp(plate))
    worker = painter._studio().worker()
    for _ in range(50):
        renderer = Renderer(plate, size=(240, 240))
        renderer.render(frame)
        renderer.close()
    assert painter._studio().worker() is worker


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_copies_threads_and_forks_draw_the_same_pixels(plate):
    renderer, frame = Renderer(plate), Frame(ramp(plate))
    expected = renderer.render(frame)
    images = [
        each.render(frame)
        for each in (copy.deepcopy(renderer), pickle.loads(pickle.dumps(renderer)))
    ]
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        images += threads.map(renderer.render, [frame] * 3)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        images.append(pool.apply(renderer.render, (frame,)))
    for image in [*images, renderer.render(frame)]:
        np.testing.assert_array_equal(image, expected)


def test_matplotlib_takes_over_when_the_child_is_killed(plate, opengl, monkeypatch, caplog):
    monkeypatch.setattr(painter, "_studios", {})
    renderer, frame = Renderer(plate), Frame(ramp(plate))
    painter._studio().worker()._process.kill()
    np.testing.assert_array_equal(
        renderer.render(frame), Renderer(plate, engine="matplotlib").render(frame)
    )
    assert "draws with matplotlib" in caplog.text


@pytest.mark.skipif(sys.platform != "linux", reason="hides OpenGL from the Linux loader")
def test_without_opengl_or_a_display_frames_still_come(tmp_path, run_python):
    for library in "OSMesa.so", "OSMesa.so.8", "OSMesa.so.6", "EGL.so", "EGL.so.1":
        (tmp_path / f"lib{library}").touch()
    code = """
import diffmesh as dm
mesh = dm.Mesh.rectangle((0, 0), (1, 1), spacing=0.5)
u = mesh.points[:, 0]
renderer = dm.pictures.Renderer(mesh, window=True)
print(min(renderer.render(dm.pictures.Frame(u)).std() for _ in range(3)) > 50)
print(type(dm.pictures.field(mesh, u)).__name__)
try:
    dm.pictures.field(mesh, u, engine="pyvista")
except ValueError as error:
    print(error)
"""
    paths = os.pathsep.join([str(tmp_path), os.environ.get("LD_LIBRARY_PATH", "")])
    result = run_python(code, LD_LIBRARY_PATH=paths)
    drawn, kind, refusal = result.stdout.splitlines()
    assert (drawn, kind) == ("True", "Figure")
    assert "libosmesa6" in refusal
    assert result.stderr.count("libosmesa6") == result.stderr.count("no window") == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"field": [1.0, 2.0]}, r"field must have shape \(441\)"),
        ({"field": np.full(441, np.nan)}, "field must hold finite"),
        ({"field": "hot"}, "field must be an array"),
        ({"target": np.zeros((2, 441))}, "target must have shape"),
        ({"heaters": [[0, 0, 0]]}, r"heaters must have shape \(S, 2\)"),
        ({"heaters": [[0, 0]], "power": [1, 1]}, r"power must have shape \(1\)"),
        ({"obstacles": [[0, 0]]}, "obstacles and radii"),
    ],
)
def test_a_bad_frame_is_refused_by_name(plate, given, message):
    with pytest.raises(ValueError, match=message):
        Renderer(plate).render(Frame(**{"field": np.zeros(441)} | given))


@pytest.mark.parametrize(
    "option", [{"limits": (1, 1)}, {"size": (10, 10)}, {"size": 500}, {"fps": 0}, {"engine": "vtk"}]
)
def test_a_bad_option_is_refused_by_name(plate, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        Renderer(plate, **option)
