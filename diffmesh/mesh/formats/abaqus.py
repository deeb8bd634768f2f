"""Abaqus and CalculiX input decks: nodes, elements and their sets.

meshio knows none of the heat-transfer elements and keeps only the last block of nodes, so these
files have a reader of their own.
"""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from diffmesh.mesh.formats.raw import RawMesh, node_indices, warn_if_cut_off
from diffmesh.mesh.formats.text import decode, numbers, read_bytes
from diffmesh.mesh.validation import require_size

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= {8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_FACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_FAMILIES = (  # the pattern's group is the number of nodes
    (r"(?:D|DC|A)?C3D(\d+)", _SOLIDS),
    (r"(?:DC2D|DCC2D|AC2D|D?CAX|CPS|CPE|M3D|R3D|D?S|STRI)(\d)", _FACES),
    (r"(?:T[23]D|DC1D|DCC1D)(\d)", {2: "line", 3: "line"}),
)
_BEAMS = {"B21": 2, "B31": 2, "B23": 2, "B33": 2, "B22": 3, "B32": 3}
_MAX_NESTING = 8
Sets = dict[str, list[np.ndarray]]


def read_abaqus(data: bytes, folder: Path) -> RawMesh:
    """Element sets become groups of cells, and node sets boundaries."""
    nodes, elements, used = [], [], []
    sets: dict[str, Sets] = {"NSET": {}, "ELSET": {}}
    for keyword, options, body in _cards(_with_includes(data, folder, 0)):
        if keyword == "NODE" and body.strip():
            width = len(numbers(body.strip().partition("\n")[0]))
            nodes.append(_rows(numbers(body), width, keyword)[:, :4])
            _extend(sets["NSET"], options.get("NSET"), nodes[-1][:, 0].astype(np.int64))
        elif keyword == "ELEMENT":
            shape, count = _element(options.get("TYPE", "").upper())
            rows = _rows(numbers(body, np.int64), 1 + count, keyword)
            elements.append(
                (shape, rows[:, 0], rows[:, [1, -1]] if shape == "line" else rows[:, 1:])
            )
            used.append(rows[:, 1:].ravel())
            _extend(sets["ELSET"], options.get("ELSET"), rows[:, 0])
        elif keyword in sets:
            members = _members(body, "GENERATE" in options, sets[keyword])
            _extend(sets[keyword], options.get(keyword), members)
        elif keyword == "INSTANCE" and body.strip():
            warnings.warn("the mesh is read where its part lies, not its instance", stacklevel=2)
    if not nodes or not elements:
        raise ValueError("it has no *NODE or no *ELEMENT block: truncated, or not an Abaqus mesh")
    table = np.concatenate([np.pad(part, [(0, 0), (0, 4 - part.shape[1])]) for part in nodes])
    tags, raw = table[:, 0].astype(np.int64), RawMesh(table[:, 1:])
    for shape, _, corners in elements:
        raw.add(shape, node_indices(tags, corners))
    warn_if_cut_off(np.concatenate(used), len(tags))
    labels = np.concatenate([labels for _, labels, _ in elements])
    for name, parts in sets["ELSET"].items():
        raw.group(name, np.flatnonzero(np.isin(labels, np.concatenate(parts))))
    for name, parts in sets["NSET"].items():
        raw.node_sets[name] = np.flatnonzero(np.isin(tags, np.concatenate(parts)))
    return raw


def _with_includes(data: bytes, folder: Path, depth: int) -> str:
    def included(match: re.Match[str]) -> str:
        path = folder / match[1].strip().strip('"')
        if depth == _MAX_NESTING:
            raise ValueError("it includes itself")
        try:
            return _with_includes(read_bytes(path), folder, depth + 1)
        except ValueError as error:
            raise ValueError(f"in {path.name}: {error}" if depth == 0 else error) from None

    return re.sub(r"(?im)^[ \t]*\*INCLUDE\s*,\s*INPUT\s*=(.*)$", included, decode(data))


def _cards(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    """Each keyword, its options, and its data lines with spaces for commas."""
    text = re.sub(r"\n[ \t]*\*\*.*", "", "\n" + text)
    for card in re.split(r"\n[ \t]*\*", text)[1:]:
        head, _, body = card.partition("\n")
        keyword, *options = head.split(",")
        pairs = (option.partition("=") for option in options)
        named = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield keyword.strip().upper(), named, body.replace(",", " ")


def _element(name: str) -> tuple[str, int]:
    if name[:3] in _BEAMS:
        return "line", _BEAMS[name[:3]]
    for pattern, shapes in _FAMILIES:
        if (match := re.match(pattern, name)) and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    raise ValueError(f"it has elements of unknown type {name!r}; keep solids, shells and trusses")


def _rows(values: np.ndarray, width: int, keyword: str) -> np.ndarray:
    if len(values) % width:
        raise ValueError(f"a line of its *{keyword} block is incomplete: truncated or damaged")
    return values.reshape(-1, width)


def _members(body: str, generate: bool, known: Sets) -> np.ndarray:
    parts = [np.empty(0, np.int64)]
    if generate:
        for line in filter(str.strip, body.split("\n")):
            first, last, step = (*numbers(line, np.int64), 1)[:3]
            require_size(0, (last - first) / max(step, 1), "shorten the generated set")
            parts.append(np.arange(first, last + 1, step))
    else:
        words = body.split()
        parts.append(np.array([int(word) for word in words if word.isdigit()], np.int64))
        named = {word.upper() for word in words if not word.isdigit()}
        parts += [part for name in known if name.upper() in named for part in known[name]]
    return np.concatenate(parts)


def _extend(sets: Sets, name: str | None, members: np.ndarray) -> None:
    if name:
        sets.setdefault(name, []).append(members)
