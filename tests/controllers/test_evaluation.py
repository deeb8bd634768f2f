import csv
import json
import shutil
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import scipy.stats
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy

import diffmesh as dm
from diffmesh import controllers
from diffmesh.controllers.learning import load_policy
from diffmesh.scripts.main import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
PLATE = dm.Mesh.rectangle((-1, -1), (1, 1), spacing=0.25)


def small_env(**options):
    return gymnasium.make("MeshHeat-v0", mesh=PLATE, **{"steps": 4} | options)


class Constant:
    """A user's controller, which is interrupted when its `episodes` are used up."""

    def __init__(self, value=0.3, episodes=np.inf):
        self.value, self.allowed, self.started = value, episodes, 0

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        if episode_start[0] and self.started == self.allowed:
            raise KeyboardInterrupt
        self.started += episode_start[0]
        return np.full(6, self.value), state


def read(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped")
def test_costs_are_what_stable_baselines_measures_on_fem_whatever_the_envs_backend():
    model = PPO("MlpPolicy", small_env(backend="fem"), seed=0, device="cpu")
    result = controllers.evaluate([model], small_env(backend="gn"), seeds=[7, 3])
    for seed, cost in zip([7, 3], result.costs("PPO")[0], strict=True):
        model.get_env().seed(seed)
        reward, _ = evaluate_policy(model, model.get_env(), n_eval_episodes=1)
        assert cost == pytest.approx(-reward / 4, rel=1e-6)


def test_intervals_are_students_and_differences_are_paired():
    runs = [Constant(0.1), Constant(0.5)]
    result = controllers.evaluate({"a": runs, "b": "off"}, small_env(), seeds=range(6))
    a, b = result.costs("a").mean(0), result.costs("b")[0]
    low, high = scipy.stats.ttest_rel(a, b).confidence_interval()
    assert result.difference("a", "b") == pytest.approx(((high + low) / 2, (high - low) / 2))
    rows = {row["controller"]: row for row in result.summary()}
    low, high = scipy.stats.ttest_1samp(a, 0).confidence_interval()
    assert rows["a"]["cost_margin"] == pytest.approx((high - low) / 2)
    assert rows["a"]["worst_run"] == pytest.approx(result.costs("a").mean(1).max())
    assert result.summary()[0]["cost"] == pytest.approx(min(a.mean(), b.mean()))


def test_state_is_carried_within_an_episode_only():
    states = []

    class Counter:
        def predict(self, observation, state):
            states.append(state)
            return np.zeros(6), (state or 0) + 1

    controllers.evaluate([Counter()], small_env(), seeds=range(2))
    assert states == [None, 1, 2, 3] * 2


def test_an_interrupted_evaluation_keeps_its_episodes_and_plays_only_the_rest(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        controllers.evaluate([Constant(episodes=3)], small_env(), seeds=range(5), out=tmp_path)
    assert [row["seed"] for row in read(tmp_path / "episodes.csv")] == ["0", "1", "2"]
    with pytest.raises(ValueError, match=r"unfinished\.json holds episodes of.*4 steps, not.*5 st"):
        controllers.evaluate(["off"], small_env(steps=5), seeds=range(5), out=tmp_path)
    resumed = controllers.evaluate([again := Constant()], small_env(), seeds=range(5), out=tmp_path)
    whole = controllers.evaluate([Constant()], small_env(), seeds=range(5))
    assert again.started == 2
    assert np.array_equal(resumed.costs("Constant"), whole.costs("Constant"))
    assert not (tmp_path / "unfinished.json").exists()


def test_another_controller_under_the_same_label_is_played_anew(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        controllers.evaluate({"x": Constant(episodes=1)}, small_env(), out=tmp_path)
    result = controllers.evaluate({"x": "off", "y": "off"}, small_env(), seeds=[1010], out=tmp_path)
    assert result.difference("x", "y") == (0, None)


def test_the_first_format_of_unfinished_work_still_opens_and_damage_is_named(tmp_path):
    path = Path(
        shutil.copy(FIXTURES / "evaluation-unfinished-v1.json", tmp_path / "unfinished.json")
    )
    text = path.read_text()
    controllers.evaluate([player := Constant()], small_env(), seeds=range(4), out=tmp_path)
    assert player.started == 1
    path.write_text(text[:-20])
    with pytest.raises(ValueError, match=r"unfinished\.json is damaged"):
        controllers.evaluate(["off"], small_env(), out=tmp_path)


def test_files_hold_the_results_and_labels_stay_text(tmp_path):
    policy = load_policy("shac", small_env(), weights=FIXTURES / "policy-v1.safetensors")
    label = r"=1+1 | <b>$\x$"
    result = controllers.evaluate(
        {label: policy, "off": "off"}, small_env(), seeds=[1, 2], out=tmp_path
    )
    summary = {row["controller"]: row for row in read(tmp_path / "summary.csv")}
    assert float(summary[f"'{label}"]["cost"]) == result.costs(label).mean()
    assert int(summary[f"'{label}"]["training_steps"]) == policy.training.env_steps
    assert (
        float(read(tmp_path / "differences.csv")[0]["difference"])
        == result.difference(label, "off").mean
    )
    assert len(read(tmp_path / "learning.csv")) == len(policy.training.curve)
    assert r"=1+1 \| \<b\>" in (tmp_path / "table.md").read_text("utf-8")
    assert {path.name for path in tmp_path.glob("*.png")} == {"costs.png", "learning.png"}


class Bare:
    def predict(self, observation):
        return np.zeros(6)


@pytest.mark.parametrize(
    ("given", "seeds", "cause"),
    [
        ([], [0], "controllers is empty"),
        (["mcp"], [0], "unknown controller 'mcp'"),
        (["off", "off"], [0], "two controllers are called 'off'"),
        ([Constant], [0], "an object with a predict method"),
        ([Bare()], [0], r"'Bare', seed 0, step 0: predict must return \(action, state\)"),
        ([Constant(np.nan)], [4], "'Constant', seed 4, step 0: action holds NaN"),
        (["ppo"], [0], r"ppo-MeshHeat-v0-0\.safetensors is for another mesh"),
        (["off"], 50, "seeds must list"),
        (["off"], [1, 1], "each of them once"),
        (["off"], range(10**12), "from 1 to 100000"),
    ],
)
def test_mistakes_are_refused_by_name(given, seeds, cause):
    with pytest.raises(ValueError, match=cause):
        controllers.evaluate(given, small_env(), seeds=seeds)


def test_the_command_plays_names_and_a_users_file_on_held_out_seeds(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("own.py").write_text(
        "class Idle:\n"
        "    def __init__(self, env): self.action = env.unwrapped.task.idle_action\n"
        "    def predict(self, observation): return self.action, None\n"
    )
    names = ["off", "shac", "mine=own.py:Idle"]
    assert main(["evaluate", "--controllers", *names, "--episodes=1", "--json"]) == 0
    rows = {row["controller"]: row for row in json.loads(capsys.readouterr().out)["controllers"]}
    assert rows["mine"]["cost"] == rows["off"]["cost"] > 3 * rows["shac"]["cost"]
    assert rows["shac"]["runs"] == 3
    assert {row["seed"] for row in read(Path("evaluation/episodes.csv"))} == {"1010"}
    for bad in ("own.py", "own.py:Idel", "missing.py:A", "missing:A", "missing.safetensors"):
        assert main(["evaluate", "--controllers", bad]) == 2
        assert bad.partition(":")[0] in capsys.readouterr().err
