"""Results as ParaView opens them: one `.vtu`, or a `.pvd` that lists one for each time."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from torch import Tensor

from diffmesh.files import PathLike, atomic_write, require_writable
from diffmesh.mesh import Mesh

Fields = Mapping[str, Tensor]


def require_result_path(path: PathLike, suffixes: tuple[str, ...], mesh_path: Path | None) -> Path:
    """Refuse a path of another kind, the mesh's own, or one that cannot be written."""
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: give a name that ends in {' or '.join(suffixes)}")
    if mesh_path is not None and path.exists() and path.samefile(mesh_path):
        raise ValueError(f"cannot write {path}: it is the scenario's mesh; choose another name")
    return require_writable(path)


def write_fields(path: PathLike, mesh: Mesh, fields: Fields) -> None:
    """Write the mesh and named fields `(nodes,)` as a `.vtu` file."""
    import meshio

    points = np.pad(mesh.points.numpy(force=True), [(0, 0), (0, 3 - mesh.dim)])
    cells = [(("line", "triangle", "tetra")[mesh.cell_dim - 1], mesh.cells.numpy())]
    data = {name: values.numpy(force=True) for name, values in fields.items()}
    with atomic_write(path) as partial:
        meshio.vtu.write(partial, meshio.Mesh(points, cells, point_data=data))


@contextmanager
def time_series(path: Path, mesh: Mesh) -> Iterator[Callable[[float, Fields], None]]:
    """Yield `add(t, fields)`. `NAME.pvd` and `NAME_frames/` change only if the block succeeds."""
    folder = path.with_name(f"{path.stem}_frames")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"cannot write {path}: {folder} is a file; choose another name")
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    listing = ElementTree.SubElement(root, "Collection")
    with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as stage:

        def add(t: float, fields: Fields) -> None:
            name = f"frame_{len(listing):06d}.vtu"
            write_fields(Path(stage, name), mesh, fields)
            file = f"{folder.name}/{name}"
            ElementTree.SubElement(listing, "DataSet", timestep=f"{t:.12g}", file=file)

        yield add
        folder.mkdir(exist_ok=True)
        names = set(os.listdir(stage))
        for name in names:
            os.replace(Path(stage, name), folder / name)
    ElementTree.indent(root)
    with atomic_write(path) as partial:
        ElementTree.ElementTree(root).write(partial, encoding="utf-8", xml_declaration=True)
    for earlier in folder.iterdir():
        if earlier.name not in names and re.fullmatch(r"frame_\d{6}\.vtu", earlier.name):
            earlier.unlink()
