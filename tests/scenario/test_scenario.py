import codecs
import pickle
from pathlib import Path

import pytest
import torch

from diffmesh import Scenario, Simulator
from diffmesh.mesh.geometry import simplex_measures

FIXTURE = Path(__file__).parents[1] / "fixtures" / "scenario-v1.toml"
PLATE = """\
version = 1  # 20 °C
[mesh]
lower = [0, 0]
upper = [2, 1]
spacing = 0.25
[materials.default]
conductivity = 4
[boundaries.left]
temperature = 300
"""
HEATERS = "[heaters]\ncount = 2\nwidth = 0.3\nmax_power = 1\n"


def read(folder, text):
    path = folder / "plate.toml"
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return Scenario.read(path)


def test_version_1_reads_from_any_folder_and_survives_pickle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = pickle.loads(pickle.dumps(Scenario.read(FIXTURE)))
    mesh, problem, heaters = scenario.mesh, scenario.problem, scenario.heaters
    low = mesh.regions["low"]
    assert mesh.node_volumes.sum() == pytest.approx(0.25)
    assert problem.conductivity.unique().tolist() == [2, 5]
    assert (problem.heat_capacity[low] == 8).all() and problem.generation.sum() == 7 * len(low)
    assert problem.boundary["base"].value(1.0) == pytest.approx(302)
    assert [problem.boundary["lid"].flux(t) for t in (1.0, 2.5, 4.0)] == [5, 10, 5]
    assert simplex_measures(mesh.points, mesh.boundaries["default"]).sum() == pytest.approx(2)
    assert (scenario.dt, scenario.steps, scenario.target_steps) == (0.1, 4, 4)
    assert (scenario.initial == 295).all()
    assert (scenario.sources.power.item(), scenario.obstacles.temperature.item()) == (3, 280)
    assert (heaters.min_power, heaters.max_power, heaters.max_speed) == (-1, 9, 0.2)
    assert (heaters.region, heaters.min_spacing, heaters.layout.power.item()) == ("low", 0.1, 2)
    assert mesh.sample(scenario.target, [[0, 0, 0], [0, 0, 1]]).tolist() == pytest.approx(
        [315, 310]
    )
    assert scenario.target_weight @ mesh.node_volumes == pytest.approx(mesh.cell_volumes[low].sum())
    assert scenario.probes["middle"].tolist() == [0.25, 0.25, 0.5]


def test_two_materials_picked_by_position_conduct_in_series(tmp_path):
    extra = "[mesh.regions]\nfar = { x = [1, 2] }\n[materials.far]\nconductivity = 1\n"
    scenario = read(tmp_path, PLATE + extra + "[boundaries.right]\nflux = 8\n")
    u = Simulator(scenario.problem, backend="fem").steady()
    assert scenario.mesh.sample(u, [[1, 0.5], [2, 0.5]]).tolist() == pytest.approx([302, 310])
    assert scenario.dt is None and (scenario.initial == 300).all()


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + PLATE.encode(),
        PLATE.replace("\n", "\r\n").encode(),
        *(PLATE.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "cp1252")),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, data):
    clean, saved = read(tmp_path, PLATE), read(tmp_path, data)
    assert torch.equal(saved.mesh.points, clean.mesh.points)
    assert saved.problem.boundary == clean.problem.boundary


def test_an_obstacle_beside_the_mesh_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match=r"obstacles\[0\] does not touch"):
        read(tmp_path, PLATE + "[[obstacles]]\ncenter = [9, 9]\nradius = 1\ntemperature = 0")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("version = = 1", "not a valid TOML.*line 1"),
        (PLATE.replace("version = 1", ""), "version = 1"),
        (PLATE.replace("version = 1", "version = 2\nnew = 1"), "upgrade diffmesh"),
        (PLATE.replace("conductivity", "conductivty"), "did you mean 'conductivity'"),
        (PLATE.replace("materials", "material"), "did you mean 'materials'"),
        (PLATE.replace("materials.default", "materials"), r"under \[materials.NAME\]"),
        (PLATE.replace("left", "lefft"), "unknown boundary 'lefft'.*did you mean 'left'"),
        (PLATE.replace("= 4", "= -4"), "materials.default.conductivity must be a positive"),
        (PLATE.replace("conductivity = 4", ""), "64 cells have no conductivity"),
        (PLATE.replace("300", '"100 * sin(t)"'), "boundaries.left.temperature must be a finite"),
        (PLATE.replace("300", "nan"), "finite"),
        (PLATE.replace("300", "{ times = [1, 0], values = [0, 1] }"), "must increase"),
        (PLATE.replace("300", "{ times = [0, 1], values = [0] }"), "list of 2 numbers"),
        (PLATE + "h = 3", "needs temperature, or flux, or h and ambient"),
        (PLATE + "[time]\ndt = 1\nsteps = 2\ninitial = 0", "no heat_capacity"),
        (PLATE + "[mesh.boundaries]\nfar = { x = 5 }", "'far' picks no exterior facet"),
        (PLATE + "[sources]\npower = 1", r"\[\[sources\]\]"),
        (PLATE + "[[sources]]\ncenter = [500, 5]\npower = 1\nwidth = 1", "off the mesh"),
        (PLATE + "[[sources]]\ncenter = [1, 1]\nwidth = 1", r"sources\[0\].power is missing"),
        (PLATE + HEATERS + "min_power = 2", "max_power must be at least"),
        (PLATE + HEATERS + "layout = [{ center = [1, 1], power = 1 }]", "count is 2"),
        (PLATE + '[target]\ntemperature = 1\nwhen = "end"', r"needs a \[time\]"),
        ('version = 1\n[mesh]\nfile = "gone.msh"', "gone.msh: No such file"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"plate.toml: .*{message}"):
        read(tmp_path, text)
