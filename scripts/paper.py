"""Run one of the paper's experiments, and compare its error with the published one.

examples:
  diffmesh paper burgers --method improved
  diffmesh paper heat2d --method paper --out heat2d.npz
  diffmesh paper eikonal --method paper --train --weights eikonal.safetensors

It draws prediction, reference and error. Run an interrupted --train again to resume it.
"""

import argparse
from pathlib import Path

from diffmesh.checks import require_count
from diffmesh.files import require_writable
from diffmesh.scripts.report import Report


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", choices=("heat1d", "eikonal", "burgers", "heat2d"), help="the experiment")
    add("--method", choices=("paper", "improved"), default="paper", help="default: paper")
    add("--out", type=Path, metavar="FILE.npz", help="write points, t, u and reference")
    add(
        "--picture", type=Path, metavar="FILE.png", help="default: beside --out, or NAME-METHOD.png"
    )
    add("--train", action="store_true", help="train a network, in place of the shipped one")
    add("--weights", type=Path, metavar="FILE", help="the weights to read, or for --train to write")
    add("--steps", type=int, help="with --train: optimiser steps")
    add("--seed", type=int, help="with --train: the seed (default: 0)")
    add("--scenes", type=int, help="heat2d: how many scenes to score (default: 20)")
    add("--first-scene", type=int, metavar="SEED", help="heat2d: the first scene (default: 10000)")


def run(args: argparse.Namespace) -> Report:
    name, method, weights = args.name, args.method, args.weights
    _check(args)

    from diffmesh import distributed, pictures
    from diffmesh.paper import experiments, figure, recipes
    from diffmesh.paper.scenes import TEST_SEEDS

    default = (args.out or Path(f"{name}-{method}")).with_suffix(".png")
    picture = pictures.require_still_path(args.picture or default)
    if args.train:
        weights = weights or Path(f"{name}-{method}.safetensors")
        recipes.train(name, method, weights, steps=args.steps, seed=args.seed or 0)
    if not distributed.is_main():
        return Report("", {})

    first = TEST_SEEDS[0] if args.first_scene is None else args.first_scene
    seeds = range(first, first + (args.scenes or len(TEST_SEEDS)))
    result, published = experiments.score(name, method, weights, seeds), experiments.PUBLISHED[name]
    scenes = f" over {len(seeds)} scene{'s' * (len(seeds) > 1)}" if name == "heat2d" else ""
    summary = f"{name}, {method}: MSE {result.mse:.2e}{scenes} (published: {published:.2e})"
    if args.out:
        result.save(args.out)
    figure.draw(result, summary, picture)
    written = [str(path) for path in (args.train and weights, args.out, picture) if path]
    data = {"name": name, "method": method, "mse": result.mse, "published_mse": published}
    return Report(f"{summary}\nwrote {', '.join(written)}", data | {"files": written})


def _check(args: argparse.Namespace) -> None:
    for flag, value, least, applies, where in (
        ("--steps", args.steps, 1, args.train, "--train"),
        ("--seed", args.seed, 0, args.train, "--train"),
        ("--scenes", args.scenes, 1, args.name == "heat2d", "heat2d"),
        ("--first-scene", args.first_scene, 0, args.name == "heat2d", "heat2d"),
    ):
        if value is not None and not applies:
            raise ValueError(f"{flag} applies only to {where}; leave it out")
        if value is not None:
            require_count(flag, value, least=least)
    if args.out:
        if args.out.suffix.lower() != ".npz":
            raise ValueError(f"cannot write {args.out}: --out must end in .npz")
        require_writable(args.out)
    if args.train and args.weights and args.weights.suffix != ".safetensors":
        raise ValueError(f"cannot write {args.weights}: --weights must end in .safetensors")
