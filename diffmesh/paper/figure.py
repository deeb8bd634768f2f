"""Prediction, reference and error side by side: over x and t on a line, at three times in 2D."""

from typing import Any

import numpy as np

from diffmesh.files import PathLike, atomic_write
from diffmesh.paper.experiments import TIMES, Result

_MOMENTS = (1, 10, 20)
_COLUMNS = ("Prediction", "Reference", "Prediction − reference")


def draw(result: Result, title: str, path: PathLike) -> None:
    """Write the picture to `path`. It needs no display."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle

    rows = 1 if result.scene is None else len(_MOMENTS)
    figure = Figure(figsize=(13, 0.6 + 3.2 * rows), layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(rows, 3, squeeze=False, sharex=True, sharey=True)
    if result.scene is None:
        _row(grid[0], result.points[:, 0], TIMES, result.u, result.reference)
        grid[0, 0].set_ylabel("t")
    else:
        axis = np.unique(result.points[:, 0])
        for row, step in zip(grid, _MOMENTS, strict=True):
            fields = (each[step].reshape(len(axis), -1).T for each in (result.u, result.reference))
            _row(row, axis, axis, *fields)
            row[0].set_ylabel(f"y, at t = {TIMES[step]:g}")
            for panel in row:
                panel.set_aspect("equal")
                for center, radius in zip(result.scene.centers, result.scene.radii, strict=True):
                    panel.add_patch(Circle(center, radius, fill=False, color="0.6"))
                panel.set(xlim=(-1, 1), ylim=(-1, 1), xticks=(-1, 0, 1), yticks=(-1, 0, 1))
    for top, bottom, column in zip(grid[0], grid[-1], _COLUMNS, strict=True):
        top.set_title(column)
        bottom.set_xlabel("x")
    with atomic_write(path) as partial:
        figure.savefig(partial, dpi=100)


def _row(panels: Any, x: np.ndarray, y: np.ndarray, u: np.ndarray, reference: np.ndarray) -> None:
    figure, error = panels[0].figure, u - reference
    scale = {"vmin": reference.min(), "vmax": reference.max(), "cmap": "inferno"}
    for panel, field in zip(panels, (u, reference), strict=False):
        image = panel.pcolormesh(x, y, field, **scale)
    figure.colorbar(image, ax=panels[1], label="u")
    worst = np.abs(error).max()
    image = panels[2].pcolormesh(x, y, error, vmin=-worst, vmax=worst, cmap="RdBu_r")
    figure.colorbar(image, ax=panels[2], label="error")
