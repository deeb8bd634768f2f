"""Print a mesh's size, measure, groups and quality.

examples:
  diffmesh info part.msh
  diffmesh info part.stl --scale 1e-3 --json
"""

import argparse

from diffmesh.scripts.report import Report


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a mesh file, or a scenario (.toml)")
    parser.add_argument("--scale", type=float, help="multiplies a mesh file's coordinates")


def run(args: argparse.Namespace) -> Report:
    from diffmesh.mesh import Mesh
    from diffmesh.mesh.summary import describe, summarise

    if args.file.lower().endswith(".toml"):
        from diffmesh.scenario import Scenario

        if args.scale is not None:
            raise ValueError("--scale is for mesh files; a scenario has its own mesh.scale")
        mesh = Scenario.read(args.file).mesh
    else:
        mesh = Mesh.read(args.file, scale=1.0 if args.scale is None else args.scale)
    summary = summarise(mesh)
    return Report(f"{args.file}\n{describe(summary)}", {"file": args.file, **summary})
