import numpy as np
import pytest
import torch
from matplotlib import colormaps
from PIL import Image, ImageSequence

import diffmesh as dm
from diffmesh import pictures
from diffmesh.pictures import marks, movies, scene


def read_gif(path):
    with Image.open(path) as gif:
        frames = [
            (np.array(f.convert("RGB")), f.info["duration"]) for f in ImageSequence.Iterator(gif)
        ]
    return zip(*frames, strict=True)


def warming(mesh, steps):
    return torch.linspace(0, 1, steps + 1)[:, None].expand(-1, mesh.n_nodes)


def test_a_gif_has_every_frame_on_one_colour_scale(plate, engine, locate, tmp_path):
    pictures.rollout(plate, warming(plate, 5), tmp_path / "u.gif", dt=0.1, fps=30, engine=engine)
    images, durations = read_gif(tmp_path / "u.gif")
    middle = locate(images[0])(0, 0)
    expected = colormaps["inferno"](np.linspace(0, 1, 6), bytes=True)[:, :3]
    np.testing.assert_allclose([image[middle] for image in images], expected, atol=6)
    assert sum(durations) == 200


def test_a_slow_change_does_not_drift_away_in_a_gif(tmp_path):
    shares = np.linspace(0, 0.5, 200) + np.linspace(0, 0.4, 200)[:, None, None]
    truth = colormaps["inferno"](shares, bytes=True)[..., :3]
    movies.write_movie(truth, tmp_path / "u.gif", 20)
    images, _ = read_gif(tmp_path / "u.gif")
    assert np.linalg.norm(np.array(images, float) - truth, axis=-1).max() < 18


def test_an_mp4_has_every_frame_even_at_an_odd_size(plate, tmp_path):
    ffmpeg = pytest.importorskip("imageio_ffmpeg", reason="pip install imageio-ffmpeg")
    path = tmp_path / "-a b.mp4"
    pictures.rollout(plate, warming(plate, 4), path, size=(301, 333), engine="matplotlib")
    about, *images = ffmpeg.read_frames(str(path))
    middles = [np.frombuffer(image, np.uint8).reshape(334, 302, 3)[140, 150] for image in images]
    expected = colormaps["inferno"](np.linspace(0, 1, 5), bytes=True)[:, :3]
    assert about["fps"] == 20
    np.testing.assert_allclose(middles, expected, atol=8)


def test_a_heater_that_moves_leaves_a_trail(plate, locate, tmp_path):
    cold = np.zeros(plate.n_nodes)
    frames = (pictures.Frame(cold, heaters=[[x, 0.5]]) for x in (-0.8, 0.0, 0.8))
    pictures.episode(plate, frames, tmp_path / "e.gif", engine="matplotlib")
    (first, *_, last), _ = read_gif(tmp_path / "e.gif")
    pixel = locate(first)(0.4, 0.5)
    assert first[pixel].max() < 10
    assert tuple(last[pixel]) == marks.CYAN


def test_sources_by_step_and_as_a_sequence_give_the_same_marks():
    center, power = torch.arange(12.0).reshape(3, 2, 2), torch.tensor([[1.0], [2.0], [4.0]])
    listed = [dm.Sources(c, p, 0.1) for c, p in zip(center, power, strict=True)]
    for given in listed, dm.Sources(center, power, 0.1, per_step=True):
        found = scene.marks_by_step(given, None, 3)
        np.testing.assert_array_equal([step["heaters"] for step in found], center)
        np.testing.assert_array_equal([step["power"] for step in found], power.expand(3, 2) / 4)


@pytest.mark.parametrize("name", ["old.gif", "old.mp4"])
def test_an_interrupted_animation_leaves_the_old_file_alone(tmp_path, name):
    if name.endswith("mp4"):
        pytest.importorskip("imageio_ffmpeg", reason="pip install imageio-ffmpeg")

    def images():
        yield np.zeros((16, 16, 3), np.uint8)
        raise KeyboardInterrupt

    (tmp_path / name).write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        movies.write_movie(images(), tmp_path / name, 20)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_an_mp4_without_ffmpeg_says_what_to_install(monkeypatch):
    monkeypatch.setattr(movies, "_ffmpeg", lambda: None)
    with pytest.raises(ValueError, match="pip install imageio-ffmpeg"):
        pictures.require_animation_path("episode.mp4")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, us, p: pictures.rollout(m, us, p.with_suffix(".avi")), r"\.gif or \.mp4"),
        (lambda m, us, p: pictures.rollout(m, us[:, None], p), "us must have shape"),
        (lambda m, us, p: pictures.rollout(m, us, p, fps=100), "fps"),
        (lambda m, us, p: pictures.rollout(m, us, p, obstacles=[None]), "each of 2 steps"),
        (lambda m, us, p: pictures.episode(m, [], p), "at least one"),
        (lambda m, us, p: pictures.episode(m, us, p), "pictures.Frame"),
    ],
)
def test_bad_input_is_refused_by_name(plate, tmp_path, call, message):
    with pytest.raises(ValueError, match=message):
        call(plate, warming(plate, 2), tmp_path / "u.gif")
    assert not list(tmp_path.iterdir())
