"""Train the "gn" network on the equation's residual, with no data.

examples:
  diffmesh train --out gn.safetensors
  torchrun --nproc-per-node 2 -m diffmesh train --out gn.safetensors

The defaults are those of the shipped weights. Run the same command again to resume it.
Use the result with Simulator(..., weights="gn.safetensors").
"""

import argparse
from pathlib import Path
from statistics import fmean

from diffmesh.checks import require_count
from diffmesh.scripts.report import Report


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default="gn.safetensors", help="the weights to write")
    parser.add_argument("--steps", type=int, help="optimiser steps")
    parser.add_argument("--problems", type=int, help="random problems in the pool")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checkpoint", type=Path, help="where to save and resume (beside --out)")


def run(args: argparse.Namespace) -> Report:
    from diffmesh.training.gn import BATCH, PROBLEMS, STEPS, train_gn

    steps = STEPS if args.steps is None else require_count("--steps", args.steps)
    problems = PROBLEMS if args.problems is None else args.problems
    checkpoint = args.checkpoint or args.out.with_suffix(".checkpoint.safetensors")
    losses = train_gn(
        args.out,
        steps=steps,
        problems=require_count("--problems", problems, least=BATCH),
        seed=require_count("--seed", args.seed, least=0),
        checkpoint=checkpoint,
    )
    span = max(1, len(losses) // 20)
    first, last = fmean(losses[:span]), fmean(losses[-span:])
    return Report(
        f"loss {first:.3f} -> {last:.3f} in {len(losses)} steps; wrote {args.out}",
        {"weights": str(args.out), "steps": len(losses), "first_loss": first, "last_loss": last},
    )
