"""Recover 3 hidden sources from their steady field, beside SciPy's differential evolution.

    python benchmarks/placement.py [--scenes 20] [--first-seed 0] [--tune]

Each scene is the 41×41 plate with cold edges and up to 3 cold obstacles. Differential evolution
gets every help: the exact solver with its factor kept, a whole generation in one batch, tight
bounds, tuned settings, and a stop as soon as it is within 1%. In its second form it searches the
positions alone, and least squares gives the powers. `place_sources` runs with its defaults.
"""

import argparse
import itertools
import time
from functools import partial

import numpy as np
import torch
from scipy.optimize import differential_evolution

import diffmesh as dm
from diffmesh.controllers import place_sources

WIDTH, GOAL, MAX_POWER = 0.1, 0.01, 2.0
MESH = dm.Mesh.rectangle((-1, -1), (1, 1), spacing=0.05)
PROBLEM = dm.HeatProblem(MESH, conductivity=0.5, boundary=dm.Dirichlet(0.0))
EXACT = dm.Simulator(PROBLEM, backend="fem")
# By whether powers are fitted: the quickest to solve all of `--tune --first-seed 1000 --scenes 4`.
SETTINGS = {
    False: {"strategy": "randtobest1bin", "popsize": 5, "recombination": 0.95},
    True: {"strategy": "randtobest1bin", "popsize": 3, "recombination": 0.7},
}


def scene(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(0, 4)
    discs, radii = rng.uniform(-0.8, 0.8, (count, 2)), rng.uniform(0.1, 0.2, count)
    spots = rng.uniform(-0.8, 0.8, (100, 2))
    free = (np.linalg.norm(spots[:, None] - discs, axis=2) > radii).all(1)
    obstacles = dm.Obstacles(discs, radii) if count else None
    hidden = dm.Sources(spots[free][:3], rng.uniform(0.5, 1.5, 3), WIDTH)
    return EXACT.steady(hidden, obstacles), obstacles


def relative_error(u, target):
    return (((u - target) ** 2 @ MESH.node_volumes) / (target**2 @ MESH.node_volumes)).sqrt()


def by_autograd(sim, target, obstacles):
    best = place_sources(sim, target, 3, WIDTH, obstacles=obstacles, progress=False)
    return float(relative_error(best.field, target))


def by_evolution(fit_powers, settings, target, obstacles):
    def errors(population):
        x = torch.tensor(population.T).reshape(-1, 3, 2 if fit_powers else 3)
        if fit_powers:
            each = EXACT.steady(dm.Sources(x[..., None, :], 1.0, WIDTH), obstacles)
            powers = torch.linalg.solve(each @ each.mT + 1e-10 * torch.eye(3), each @ target)
            u = (powers.clamp(0, MAX_POWER)[..., None] * each).sum(1)
        else:
            u = EXACT.steady(dm.Sources(x[..., :2], x[..., 2], WIDTH), obstacles)
        return relative_error(u, target).numpy()

    return differential_evolution(
        errors,
        ([(-1, 1)] * 2 + [(0, MAX_POWER)] * (not fit_powers)) * 3,
        callback=lambda intermediate_result: intermediate_result.fun < GOAL,
        vectorized=True,
        updating="deferred",
        polish=False,
        maxiter=400,
        seed=0,
        **settings,
    ).fun


def report(name, method, scenes):
    errors, seconds = [], []
    for target, obstacles in scenes:
        start = time.process_time()
        errors.append(method(target, obstacles))
        seconds.append(time.process_time() - start)
    solved = sum(error < GOAL for error in errors)
    print(
        f"| {name} | {solved} of {len(scenes)} | {np.median(errors):.3%} | {max(errors):.3%} "
        f"| {np.mean(seconds):.2f} s |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--tune", action="store_true", help="try evolution's settings")
    args = parser.parse_args()
    torch.set_num_threads(1)
    scenes = [scene(args.first_seed + number) for number in range(args.scenes)]
    print("| Method | Within 1% | Median error | Worst error | Mean time |\n|---|---|---|---|---|")
    if args.tune:
        grid = ("best1bin", "randtobest1bin"), (3, 5, 10), (0.7, 0.95)
        for fit, *values in itertools.product((False, True), *grid):
            settings = dict(zip(SETTINGS[fit], values, strict=True))
            report(f"{fit} {settings}", partial(by_evolution, fit, settings), scenes)
        return
    for backend in ("gn", "fem"):
        method = partial(by_autograd, dm.Simulator(PROBLEM, backend=backend))
        method(*scene(10_000))  # loads the compiled kernels
        report(f"`place_sources` on `{backend}`", method, scenes)
    for fit, name in ((False, ""), (True, ", powers by least squares")):
        report(f"Differential evolution{name}", partial(by_evolution, fit, SETTINGS[fit]), scenes)


if __name__ == "__main__":
    main()
