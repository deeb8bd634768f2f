import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from diffmesh.checkpoints import load_checkpoint

SCRIPT = str(Path(__file__).with_name("under_torchrun.py"))


def test_two_processes_learn_and_evaluate_like_one_and_only_rank_zero_writes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", SCRIPT, str(tmp_path)]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    done = subprocess.run(command, timeout=300, env=os.environ | loopback, capture_output=True)
    if done.returncode:
        pytest.fail(done.stderr.decode())
    alone = runpy.run_path(SCRIPT)["outcome"]()
    shared = [load_checkpoint(tmp_path / f"{rank}.result", "result").tensors for rank in (0, 1)]
    assert alone["gradients"].abs().max() > 1e-2
    for found in shared:
        torch.testing.assert_close(found["gradients"], alone["gradients"], rtol=1e-3, atol=1e-6)
        assert torch.equal(found["costs"], alone["costs"])
    assert [int(found["played"]) for found in shared] == [3, 2]
    assert {"policy.safetensors", "summary.csv"} <= {p.name for p in (tmp_path / "0").iterdir()}
    assert not (tmp_path / "1").exists()
    assert done.stdout.count(b"wrote") == 2
