import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from diffmesh.checkpoints import load_checkpoint
from diffmesh.paper import exact, experiments, recipes, reference
from diffmesh.paper.scenes import TEST_SEEDS, Scene
from diffmesh.scripts.main import main
from diffmesh.weights import shipped

FIXTURES = Path(__file__).parents[1] / "fixtures"
IMPROVED = {"heat1d": 1.8e-5, "eikonal": 9.8e-5, "burgers": 2e-3}


@pytest.fixture(autouse=True)
def in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["heat1d", "eikonal", "burgers"])
def test_the_improved_1d_networks_reach_their_targets(name):
    assert experiments.score(name, "improved").mse <= IMPROVED[name]


@pytest.mark.parametrize("name", ["eikonal", "burgers"])
def test_the_papers_recipe_reaches_the_published_error(name):
    assert experiments.score(name, "paper").mse <= experiments.PUBLISHED[name]


def test_on_heat1d_the_papers_network_follows_the_papers_operator():
    result = experiments.score("heat1d", "paper")
    slope = np.gradient(np.eye(41), 0.05, axis=0)
    step = np.linalg.inv(np.eye(41) - 0.01 * 0.04 * slope @ slope)
    solved = np.stack([np.linalg.matrix_power(step, k) @ result.u[0] for k in range(101)])
    assert np.square(result.u - solved).mean() < 0.05 * result.mse


def test_the_shipped_2d_networks_follow_the_reference_on_unseen_scenes():
    scenes = [Scene.random(seed) for seed in TEST_SEEDS[:3]]
    truth = np.stack([reference.solve(scene, space=3) for scene in scenes])
    for method, share in (("paper", 0.25**2), ("improved", 0.02**2)):
        rollout = experiments.plate_rollout(method)
        assert (
            np.square(np.stack([rollout(scene) for scene in scenes]) - truth).mean()
            <= share * np.square(truth).mean()
        )


@pytest.mark.parametrize("name", ["heat1d", "eikonal", "burgers"])
def test_the_improved_network_does_nothing_until_it_is_trained(name):
    start = torch.sin(torch.pi * torch.linspace(-1, 1, 41, dtype=torch.float64))
    torch.testing.assert_close(recipes.untrained(name, "improved").rollout(start, 3)[-1], start)


@pytest.mark.parametrize("name", ["heat1d", "eikonal", "burgers", "heat2d"])
def test_the_shipped_paper_networks_were_trained_by_the_papers_recipe(name):
    origin = load_checkpoint(shipped(f"{name}-paper"), "pde model").settings["origin"]
    assert (origin["training"]["optimizer"], origin["training"]["learning_rate"]) == ("adam", 1e-3)
    assert (origin["environments"], origin["steps"]) == (500 if name == "heat2d" else 1, 100)


def test_the_command_prints_both_errors_writes_the_rollout_and_draws(capsys):
    assert main(["paper", "burgers", "--method", "improved", "--out", "out/b.npz"]) == 0
    with np.load("out/b.npz") as found, np.load(FIXTURES / "paper-result-1.npz") as stored:
        assert [found[key].shape for key in ("points", "t", "u")] == [(41, 1), (101,), (101, 41)]
        mse = np.square(found["u"] - exact.burgers(found["t"], found["points"][:, 0])).mean()
        for key in stored:
            np.testing.assert_allclose(found[key], stored[key], atol=0.02)
    assert f"MSE {mse:.2e} (published: 1.05e-01)" in capsys.readouterr().out
    assert np.asarray(Image.open("out/b.png")).std() > 30


def test_the_2d_file_holds_the_scene_that_it_shows(capsys):
    options = ["--scenes", "1", "--first-scene", "777", "--out", "h.npz", "--json"]
    assert main(["paper", "heat2d", "--method", "improved", *options]) == 0
    with np.load("h.npz") as found:
        np.testing.assert_array_equal(found["radii"], Scene.random(777).radii)
        np.testing.assert_array_equal(found["u"][0], Scene.random(777).initial(found["points"]))
        mse = np.square(found["u"] - found["reference"]).mean()
    assert json.loads(capsys.readouterr().out)["mse"] == pytest.approx(mse)


def test_trained_weights_are_written_read_back_and_refused_for_another_experiment(capsys):
    command = ["paper", "eikonal", "--method", "improved", "--json"]
    assert main([*command, "--train", "--steps", "3"]) == 0
    trained = json.loads(capsys.readouterr().out)["mse"]
    assert trained > 100 * IMPROVED["eikonal"]
    assert [path.name for path in Path().glob("*.safetensors")] == ["eikonal-improved.safetensors"]
    weights = ["--weights", "eikonal-improved.safetensors"]
    assert main([*command, *weights]) == 0
    assert json.loads(capsys.readouterr().out)["mse"] == trained
    assert main(["paper", "burgers", "--method", "improved", *weights]) == 2
    assert "eikonal-improved.safetensors is for another problem" in capsys.readouterr().err


def test_a_rollout_that_the_exact_solver_helped_is_not_scored(monkeypatch):
    def helped(simulator, scene):
        simulator.stats.fallbacks += 1

    monkeypatch.setattr(experiments, "simulate", helped)
    with pytest.raises(ValueError, match="not the network's own"):
        experiments.plate_rollout("improved")(Scene.random(0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--out", "u.csv"], "must end in .npz"),
        (["--picture", "u.gif"], "must end in .png"),
        (["--steps", "5"], "--steps applies only to --train"),
        (["--scenes", "5"], "--scenes applies only to heat2d"),
        (["--train", "--steps", "0"], "--steps must be"),
        (["--weights", "absent.safetensors"], "absent.safetensors does not exist"),
    ],
)
def test_mistakes_end_in_one_line_and_write_nothing(capsys, options, message):
    assert main(["paper", "heat1d", *options]) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().iterdir())
