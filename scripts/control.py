"""Play one episode with a controller, and compare its cost with doing nothing and with greedy.

examples:
  diffmesh control --out episode.gif
  diffmesh control --mesh part.msh --seed 3
  diffmesh control part.toml --controller mppi
  diffmesh control MeshHeatObstacle-v0 --out shield.gif
"""

import argparse
import math
import statistics
import time
from typing import Any

from diffmesh.checks import require_count, require_known
from diffmesh.controllers import NAMES
from diffmesh.progress import progress_bar
from diffmesh.scripts.report import Report
from diffmesh.scripts.task_arguments import add_task_arguments, make_env

RIVALS = ("off", "greedy")
MAX_FRAMES = 200  # a longer episode is thinned to about this many


def configure(parser: argparse.ArgumentParser) -> None:
    add_task_arguments(parser)
    parser.add_argument("--controller", default="mpc", help=f"{', '.join(NAMES)} (default: mpc)")
    parser.add_argument("--weights", metavar="FILE", help="a policy from `diffmesh learn`")
    parser.add_argument("--seed", type=int, default=0, help="picks the episode (default: 0)")
    parser.add_argument("--backend", default="fem", help="of the plant: fem (default) or gn")
    parser.add_argument("--out", metavar="FILE", help="write an animation, .gif or .mp4")


def run(args: argparse.Namespace) -> Report:
    require_known("controller", args.controller, NAMES)
    require_count("--seed", args.seed, least=0)

    from diffmesh import controllers, pictures

    if args.out is not None:
        pictures.require_animation_path(args.out)
    env = make_env(args, args.backend)
    names = [args.controller, *(name for name in RIVALS if name != args.controller)]
    options = {} if args.weights is None else {"weights": args.weights}
    players = {n: controllers.make(n, env, **(options if n == names[0] else {})) for n in names}
    frames: list[Any] = []
    results = {
        name: _play(env, name, player, args.seed, frames if args.out and name == names[0] else None)
        for name, player in players.items()
    }
    lines = [
        f"{env.spec.id}, seed {args.seed}",
        f"{'controller':<12}{'cost a step':>12}{'ms a decision':>16}",
    ]
    lines += [f"{name:<12}{row['cost']:>12.4f}{row['ms']:>16.1f}" for name, row in results.items()]
    if args.out is not None:
        pictures.episode(env.get_wrapper_attr("task").mesh, frames, args.out)
        lines.append(f"wrote {args.out}")
    data = {"env": env.spec.id, "seed": args.seed, "controllers": results, "out": args.out}
    return Report("\n".join(lines), data)


def _play(env: Any, name: str, player: Any, seed: int, frames: list | None) -> dict[str, float]:
    """The mean cost of a step and the median time of a decision. Pictures go into `frames`."""
    task, state, cost, times = env.unwrapped.task, None, 0.0, []
    observation, _ = env.reset(seed=seed)
    with progress_bar(task.steps, name) as bar:
        for step in range(1, task.steps + 1):
            began = time.perf_counter()
            action, state = player.predict(observation, state=state, deterministic=True)
            times.append(time.perf_counter() - began)
            observation, reward, *_ = env.step(action)
            cost -= reward
            if frames is not None and step % math.ceil(task.steps / MAX_FRAMES) == 0:
                caption = f"{name}  step {step}  cost {-reward:.3f}"
                plan = getattr(state, "positions", None)
                frames.append(task.frame(env.unwrapped.state, plan=plan, caption=caption))
            bar.update()
    return {"cost": cost / task.steps, "ms": 1e3 * statistics.median(times)}
