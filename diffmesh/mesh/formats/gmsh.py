"""Gmsh's formats 2.2 and 4.1, text and binary (https://gmsh.info/doc/texinfo/gmsh.html).

meshio keeps one numbered group per cell and one name per group, and fails on files in which only
some cells have a group, so these files have a reader of their own.
"""

import re
import warnings
from collections import defaultdict

import numpy as np

from diffmesh.mesh.formats.raw import SHAPES, RawMesh, node_indices
from diffmesh.mesh.formats.stream import Stream
from diffmesh.mesh.formats.text import decode, numbers
from diffmesh.mesh.validation import require_size

_NODE_COUNTS = {  # by shape, Gmsh's element type and its number of nodes
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
}
_TYPES = {code: (shape, n) for shape, codes in _NODE_COUNTS.items() for code, n in codes.items()}
Members = dict[tuple[int, int], list[np.ndarray]]  # cells, by a group's dimension and number


def read_gmsh(data: bytes) -> RawMesh:
    """The nodes, elements and physical groups of a `.msh` file."""
    file = _Sections(data)
    members: Members = defaultdict(list)
    tags, raw = (_read_2 if file.version.startswith("2") else _read_4)(file, members)
    if raw.blocks:
        used = node_indices(tags, np.concatenate([block.nodes.ravel() for block in raw.blocks]))
        ends = np.cumsum([block.nodes.size for block in raw.blocks])
        for block, part in zip(raw.blocks, np.split(used, ends[:-1]), strict=True):
            block.nodes[:] = part.reshape(block.nodes.shape)
    listing = decode(file.body("PhysicalNames")) if file.has("PhysicalNames") else ""
    names = {
        (int(dim), int(number)): name
        for dim, number, name in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', listing)
    }
    for (dim, number), parts in sorted(members.items()):
        raw.group(names.get((dim, number)) or str(number), np.concatenate(parts))
    return raw


class _Sections:
    """The `$Name ... $EndName` sections of a file."""

    def __init__(self, data: bytes) -> None:
        header = re.search(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])[ \r]*\n?", data[:65536])
        if not header:
            raise ValueError("it has no $MeshFormat header: truncated, or not a Gmsh mesh")
        self.data, self.version = data, header[1].decode()
        if not self.version.startswith(("2", "4.1")):
            raise ValueError(f"it is in Gmsh's format {self.version}; save it as 4.1 or 2.2")
        self.binary, self.size = header[2] == b"1", f"u{int(header[3])}"
        self.order = "<" if data[header.end() : header.end() + 1] == b"\x01" else ">"

    def has(self, name: str) -> bool:
        return f"${name}".encode() in self.data

    def body(self, name: str) -> bytes:
        start = re.search(rb"\$%b[ \t]*(\r\n|\n|\r)" % name.encode(), self.data)
        end = self.data.find(f"$End{name}".encode(), start.end()) if start else -1
        if not start or end < 0:
            raise ValueError(
                f"its ${name} section is missing or cut short: truncated or not meshed"
            )
        return self.data[start.end() : end]

    def stream(self, body: bytes, dtype: type = np.float64) -> Stream:
        return Stream(body, order=self.order) if self.binary else Stream(numbers(body, dtype))

    def counted(self, name: str, dtype: type) -> tuple[int, Stream]:
        """A section of format 2.2, whose first line is a count in text."""
        count = re.match(rb"\s*(\d+)[ \t]*(\r\n|\n|\r)", body := self.body(name))
        if not count:
            raise ValueError(f"its ${name} section does not start with a count: damaged")
        return int(count[1]), self.stream(body[count.end() :], dtype)


def _read_2(file: _Sections, members: Members) -> tuple[np.ndarray, RawMesh]:
    count, stream = file.counted("Nodes", np.float64)
    require_size(count, 0)
    tags, points = stream.records([("i4", 1), ("f8", 3)], count)
    raw = RawMesh(points)
    count, stream = file.counted("Elements", np.int64)
    require_size(0, count)
    found, done = defaultdict(list), 0
    while done < count:
        head = stream.take("i4", 3).tolist()
        stream.position -= 12 if file.binary else 3
        shape, n_nodes = _element(head[0] if file.binary else head[1])
        if file.binary:  # type, how many, tag count; then each one's number, tags and nodes
            width = 1 + head[2] + n_nodes
            fields, most = [("i4", 0), ("i4", 3), ("i4", head[1] * width)], count - done
        else:  # number, type, tag count, tags, nodes
            width = head[2] + n_nodes
            fields, most = [("i4", 1), ("i4", 2), ("i4", width)], count - done
        for _, _, rows in stream.alike(fields, [1], most):
            rows = rows.reshape(-1, width)
            group = rows[:, width - n_nodes - head[2]] * (head[2] > 0)
            nodes = rows[:, -n_nodes:][:, : SHAPES[shape][0]]
            found[shape].append((nodes, done + np.arange(len(rows)), np.abs(group)))
            done += len(rows)
    for shape, runs in found.items():
        nodes, ids, group = (np.concatenate(part) for part in zip(*runs, strict=True))
        raw.add(shape, nodes, ids)
        for number in np.unique(group[group > 0]):
            members[SHAPES[shape][1], int(number)].append(ids[group == number])
    return tags[:, 0], raw


def _read_4(file: _Sections, members: Members) -> tuple[np.ndarray, RawMesh]:
    if file.has("PartitionedEntities"):
        raise ValueError("it is partitioned; save it whole, or in format 2.2")
    groups = _entity_groups(file) if file.has("Entities") else {}
    stream = file.stream(file.body("Nodes"))
    n_blocks, count, _, _ = stream.take(file.size, 4)
    require_size(count, 0)
    tags, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(n_blocks):
        dim, _, parametric = stream.take("i4", 3)
        count = stream.integer(file.size)
        tags.append(stream.take(file.size, count))
        points.append(stream.records([("f8", 3), ("f8", dim * parametric)], count)[0])
    raw = RawMesh(np.concatenate(points))
    stream = file.stream(file.body("Elements"), np.int64)
    n_blocks, count, _, _ = stream.take(file.size, 4)
    require_size(0, count)
    for _ in range(n_blocks):
        dim, entity, code = stream.take("i4", 3).tolist()
        shape, n_nodes = _element(code)
        count = stream.integer(file.size)
        ids = raw.add(shape, stream.records([(file.size, 1), (file.size, n_nodes)], count)[1])
        for number in groups.get((dim, entity), ()):
            members[dim, abs(number)].append(ids)
    saved = max((SHAPES[block.shape][1] for block in raw.blocks), default=3)
    if members and any(dim > saved for dim, _ in groups):
        warnings.warn(
            "the file holds only the outline of its geometry: Gmsh saves just the physical groups, "
            "so give the interior one too",
            stacklevel=2,
        )
    return np.concatenate(tags), raw


def _entity_groups(file: _Sections) -> dict[tuple[int, int], list[int]]:
    stream = file.stream(file.body("Entities"))
    groups = {}
    for dim, count in enumerate(stream.take(file.size, 4)):
        for _ in range(count):
            entity = stream.integer("i4")
            stream.take("f8", 6 if dim else 3)  # where it lies
            groups[dim, entity] = stream.take("i4", stream.integer(file.size)).tolist()
            if dim:
                stream.take("i4", stream.integer(file.size))  # what bounds it
    return groups


def _element(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise ValueError(f"it has elements of unknown type {code}; mesh with order 1 or 2")
    return _TYPES[code]
