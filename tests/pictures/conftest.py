import os
import subprocess
import sys

import numpy as np
import pytest

import diffmesh as dm
from diffmesh.pictures import painter, skin


@pytest.fixture(scope="session")
def plate():
    return dm.Mesh.rectangle((-1, -1), (1, 1), spacing=0.1)


@pytest.fixture(scope="session")
def opengl(plate):
    if painter.window_class(skin.skin_of(plate), "auto") is None:
        plain = "import pyvista; pyvista.Plotter(off_screen=True).screenshot()"
        failed = subprocess.run([sys.executable, "-c", plain], capture_output=True).returncode
        assert failed, "PyVista can draw here, but diffmesh's worker cannot"
        pytest.skip("there is no OpenGL here (apt install libosmesa6)")


@pytest.fixture(params=["pyvista", "matplotlib"])
def engine(request):
    if request.param == "pyvista":
        request.getfixturevalue("opengl")
    return request.param


@pytest.fixture(scope="session")
def locate():
    """Where a dark square plate lies in a one-panel picture: (image) -> (x, y) -> row, column."""

    def finder(image):
        dark = image.sum(axis=-1) < 600
        rows = np.flatnonzero(dark.mean(axis=1) > 0.85)
        columns = np.flatnonzero(dark[rows].mean(axis=0) > 0.85)
        return lambda x, y: (
            round(np.interp(y, (-1, 1), (rows[-1], rows[0]))),
            round(np.interp(x, (-1, 1), (columns[0], columns[-1]))),
        )

    return finder


@pytest.fixture(scope="session")
def run_python():
    """Run code in a fresh interpreter with no display, and require that it ends well."""

    def run(code, **environment):
        inherited = {k: v for k, v in os.environ.items() if k not in ("DISPLAY", "WAYLAND_DISPLAY")}
        result = subprocess.run(
            [sys.executable, "-P", "-c", code],
            env=inherited | environment,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert result.returncode == 0, result.stderr
        return result

    return run
