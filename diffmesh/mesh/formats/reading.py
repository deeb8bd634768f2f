"""Choosing a file's reader, and turning whatever goes wrong in it into one clear error."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from diffmesh.checks import require_known
from diffmesh.mesh.formats import foreign
from diffmesh.mesh.formats.abaqus import read_abaqus
from diffmesh.mesh.formats.gmsh import read_gmsh
from diffmesh.mesh.formats.raw import RawMesh
from diffmesh.mesh.formats.surfaces import read_obj, read_ply, read_stl
from diffmesh.mesh.formats.text import read_bytes

_OWN = {".msh": read_gmsh, ".stl": read_stl, ".obj": read_obj, ".ply": read_ply}
_VTK = (".vtk", ".vtu", ".vtp", ".vts", ".vtr", ".vti")
_MESHIO = {
    ".mesh": "medit",
    ".meshb": "medit",
    ".xml": "dolfin",
    ".xdmf": "xdmf",
    ".med": "med",
}


@contextlib.contextmanager
def naming(source: Any) -> Iterator[None]:
    """Turn any failure into a ValueError that names the file."""
    is_path = isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_path else f"the {type(source).__name__}"
    try:
        yield
    except ImportError as error:
        raise ValueError(f"cannot read {name}: it needs `pip install {error.name}`") from None
    except (Exception, SystemExit) as error:  # parsers of damaged files raise anything at all
        ours = type(error) is ValueError and _raised_here(error)
        cause = error if ours else f"truncated or damaged ({type(error).__name__}: {error!s:.120})"
        raise ValueError(f"cannot read {name}: {cause}") from error


def read_raw(source: Any) -> RawMesh:
    """The contents of a mesh file, a PyVista data set or a `meshio.Mesh`."""
    if isinstance(source, str | os.PathLike):
        return _read_file(Path(source).expanduser())
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if "pyvista" in libraries:
        return foreign.from_pyvista(source)
    if "meshio" in libraries:
        return foreign.from_meshio(source)
    raise ValueError("give a path, a PyVista data set or a meshio.Mesh")


def _read_file(path: Path) -> RawMesh:
    suffix = path.suffix.lower()
    if path.is_file():
        require_known("mesh format", suffix, [*_OWN, ".inp", *_VTK, *_MESHIO])
    data = read_bytes(path)
    if suffix in _OWN:
        return _OWN[suffix](data)
    if suffix == ".inp":
        return read_abaqus(data, path.parent)
    with contextlib.ExitStack() as stack:
        if len(data) != path.stat().st_size or suffix != path.suffix:
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / f"mesh{suffix}"
            path.write_bytes(data)
        if suffix == ".mesh" and b"end" not in data[-1000:].lower():
            raise ValueError("it has no closing 'End': truncated, or not a Medit mesh")
        if suffix in _VTK:
            return foreign.read_vtk(path, data[:4096])
        return foreign.read_with_meshio(path, _MESHIO[suffix])


def _raised_here(error: BaseException) -> bool:
    """Whether diffmesh's own code worded the error, rather than a library."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    return bool(trace and trace.tb_frame.f_globals["__name__"].startswith("diffmesh."))
