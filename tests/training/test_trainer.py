import os
import runpy
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from diffmesh.checkpoints import load_checkpoint
from diffmesh.training import TrainingSettings, train

TOY = Path(__file__).with_name("toy.py")
toy = SimpleNamespace(**runpy.run_path(str(TOY)))
SETTINGS = TrainingSettings(steps=40, batch_size=3, learning_rate=0.02)


def run(path=None, settings=SETTINGS, pool=None, width=8, name="halving"):
    network = toy.network(width)
    options = {"problem": {"name": name}, "checkpoint": path, "checkpoint_seconds": 0}
    return network, train(network, pool or toy.Halving(), settings, **options)


@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_an_interrupted_run_resumes_to_the_same_bits(tmp_path, optimizer):
    settings, path = replace(SETTINGS, optimizer=optimizer), tmp_path / "run.safetensors"
    whole, losses = run(settings=settings)
    with pytest.raises(KeyboardInterrupt):
        run(path, settings, toy.Halving(fail_at=25, error=KeyboardInterrupt))
    pool = toy.Halving()
    resumed, resumed_losses = run(path, settings, pool)
    assert pool.calls == 17
    assert resumed_losses == losses
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_soap_reaches_a_lower_loss_than_adam():
    last = {}
    for optimizer in ("adam", "soap"):
        last[optimizer] = sum(
            run(settings=replace(SETTINGS, steps=300, optimizer=optimizer))[1][-30:]
        )
    assert last["soap"] < last["adam"]


def test_a_nan_loss_stops_training_and_keeps_the_last_good_checkpoint(tmp_path):
    path = tmp_path / "run.safetensors"
    with pytest.raises(ValueError, match=r"NaN or infinite at step 9.*run\.safetensors"):
        run(path, pool=toy.Halving(fail_at=10))
    assert len(load_checkpoint(path, "training run").tensors["losses"]) == 8
    assert run(path)[1] == run()[1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"name": "doubling"}, "problem.name is 'halving' there and 'doubling' here"),
        ({"width": 4}, "another architecture"),
        ({"settings": replace(SETTINGS, seed=1)}, "training.seed"),
    ],
)
def test_another_runs_checkpoint_is_refused_by_name_and_left_alone(tmp_path, change, cause):
    path = tmp_path / "run.safetensors"
    run(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=rf"run\.safetensors.*{cause}"):
        run(path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "bad", [{"steps": 0}, {"learning_rate": -1}, {"optimizer": "sgd"}, {"clip": float("nan")}]
)
def test_bad_settings_are_refused_by_name(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        TrainingSettings(**bad)


def test_two_processes_train_like_one_and_only_rank_zero_writes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", str(TOY), str(tmp_path)]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(command, check=True, timeout=180, env=os.environ | loopback)
    alone = toy.outcome()
    for rank in (0, 1):
        shared = load_checkpoint(tmp_path / f"result{rank}.safetensors", "result").tensors
        torch.testing.assert_close(shared, alone, rtol=1e-9, atol=1e-12)
    assert [path.name for path in tmp_path.glob("run*")] == ["run0.safetensors"]
