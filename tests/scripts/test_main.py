import subprocess
import sys

import pytest

import diffmesh
from diffmesh.files import atomic_write
from diffmesh.scripts.main import SUBCOMMANDS, main


def test_help_shows_an_example_of_each_subcommand_without_heavy_imports():
    command = [sys.executable, "-X", "importtime", "-m", "diffmesh", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(f"  diffmesh {name}" in done.stdout for name in SUBCOMMANDS)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "gymnasium" in imported
    assert not imported & {"torch", "numba", "scipy", "pyvista", "matplotlib", "meshio"}


def test_the_version_is_printed(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"diffmesh {diffmesh.__version__}\n"


@pytest.mark.parametrize("argv", [[], ["fly"], ["train", "--steps", "many"]])
def test_a_wrong_call_gives_one_line_and_status_2(argv, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(argv)
    assert capsys.readouterr().err.count("\n") == 1


def test_an_unwritable_output_is_refused_before_the_work(tmp_path, capsys, monkeypatch):
    monkeypatch.delattr("diffmesh.training.gn.ScenePool")
    (tmp_path / "file").touch()
    assert main(["train", "--out", str(tmp_path / "file" / "gn.safetensors")]) == 2
    assert capsys.readouterr().err.startswith("diffmesh: error: cannot write")


def test_ctrl_c_keeps_the_old_file_and_leaves_no_other(tmp_path, monkeypatch):
    def interrupted(args):
        with atomic_write(args.out) as partial:
            partial.write_text("half")
            raise KeyboardInterrupt

    monkeypatch.setattr("diffmesh.scripts.train.run", interrupted)
    (out := tmp_path / "gn.safetensors").write_text("whole")
    assert main(["train", "--out", str(out)]) == 130
    assert [each.read_text() for each in tmp_path.iterdir()] == ["whole"]
