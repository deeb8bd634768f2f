"""Every contender on the same mesh, on one thread, within 1% of the exact solve.

    OMP_NUM_THREADS=1 python benchmarks/speed.py [CASE ...]

Times are per step and scene: the median, with the quartiles. Each contender's settings are tuned
on the case itself, and its fastest accurate one is shown. CHOLMOD needs scikit-sparse.
"""

import argparse
import importlib.util
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import rivals
import torch
from cases import DT, Case, duration, irregular, plate, timings, watch_memory
from unlearned import unlearned

import diffmesh as dm

GOAL = 0.01
DIRECT = ("Banded Cholesky", "SuperLU", "CHOLMOD")
ITERATIVE = ("CG, Jacobi", "CG, PyAMG")
ALL = (*DIRECT, *ITERATIVE, "scikit-fem")
# Title, mesh, steps, scenes, whether obstacles move, rivals. Those left out take minutes a step.
CASES = {
    "moving": ("41×41, obstacles move", partial(plate, 41), 100, 1, True, ALL),
    "moving-batch": (
        "41×41, obstacles move, batch of 64",
        partial(plate, 41),
        10,
        64,
        True,
        DIRECT,
    ),
    "heaters": ("41×41, only heaters move", partial(plate, 41), 100, 1, False, ALL),
    "heaters-batch": (
        "41×41, only heaters move, batch of 64",
        partial(plate, 41),
        20,
        64,
        False,
        DIRECT,
    ),
    "irregular": (
        "1,681 irregular nodes, obstacles move",
        partial(irregular, 41, 2),
        100,
        1,
        True,
        DIRECT,
    ),
    "irregular-batch": (
        "1,681 irregular nodes, only heaters move, batch of 64",
        partial(irregular, 41, 2),
        20,
        64,
        False,
        DIRECT,
    ),
    "large": (
        "160,000 nodes, obstacles move",
        partial(plate, 400),
        4,
        1,
        True,
        (*DIRECT, *ITERATIVE),
    ),
    "tetrahedra": (
        "103,823 nodes of irregular tetrahedra, obstacles move",
        partial(irregular, 47, 3),
        2,
        1,
        True,
        ("CHOLMOD", *ITERATIVE),
    ),
}

Run = Callable[[], np.ndarray]  # the fields after each step, over the inner nodes or all nodes
Ladder = Iterable[tuple[str, Callable[[], Run]]]


@dataclass(frozen=True)
class Result:
    setting: str
    setup: float
    quartiles: np.ndarray
    error: float
    memory: float


def fastest(ladders: Iterable[Ladder], error_of: Callable[[np.ndarray], float]) -> Result | None:
    best = None
    for ladder in ladders:
        for setting, build in ladder:
            peak, began = watch_memory(), time.perf_counter()
            run = build()
            built = time.perf_counter()
            fields = run()
            first, used = time.perf_counter() - built, peak()
            if best is not None and first > max(2.0, 2 * best.quartiles[1]):
                break
            if (error := error_of(fields)) <= GOAL:
                quartiles = timings(run, 0.4, 2 if first > 1 else 3)
                setup = built - began + max(first - quartiles[1], 0)
                if best is None or quartiles[1] < best.quartiles[1]:
                    best = Result(setting, setup, quartiles, error, used)
                break
    return best


def machine_limit(case: Case) -> float:
    """Seconds for the network's rounds alone, at the measured peaks of arithmetic and memory."""
    sim = dm.Simulator(case.problem, DT)
    case.roll(sim)
    engine = sim._current_model().engine(DT, 0.0, single=True)
    operations = traffic = 0
    for level, rounds in zip(engine.equation.levels, engine.shared[0][1::3], strict=True):
        operations += rounds * (2 * level.conductances.nnz + 8 * len(level.diagonal))
        traffic += rounds * 7 * 4 * len(level.diagonal)
    traffic += engine.shared[0][1] * sum(each.nbytes for each in engine.shared[2:])
    square = np.ones((1024, 1024), np.float32)
    flops = 2 * 1024**3 / timings(lambda: square @ square, 0.2)[0]
    a, b = np.ones((2, max(engine.nodes * 8, 2**16)), np.float32)
    bandwidth = 3 * a.nbytes / timings(lambda: np.add(a, b, out=a), 0.1)[0]
    return sim.stats.passes * max(operations / flops, traffic / bandwidth)


def compare(name: str) -> None:
    title, mesh, steps, scenes, moving, names = CASES[name]
    case = Case.on(mesh(), steps, scenes, moving=moving)
    equations = rivals.Equations(case)
    # The direct solvers' rows confirm that this is the exact solve.
    exact = case.roll(dm.Simulator(case.problem, DT, tolerance=1e-7))[1:].numpy()[
        ..., equations.nodes
    ]

    def error_of(fields: np.ndarray) -> float:
        inner = fields if fields.shape == exact.shape else fields[1:, ..., equations.nodes]
        return float(np.linalg.norm(inner - exact) / np.linalg.norm(exact))

    def own(
        make: Callable[..., dm.Simulator], *args: object, **options: object
    ) -> Callable[[], Run]:
        def build() -> Run:
            sim = make(case.problem, *args, **options)
            return lambda: case.roll(sim).numpy()

        return build

    def rival(factor: Callable, dtype: type) -> Callable[[], Run]:
        return lambda: equations.stepper(factor(equations, dtype), dtype)

    loosest = (0.5, 0.3, 0.1, 0.03, 0.01, 0.002)
    own(dm.Simulator, DT)()()  # loads the kernels
    contenders: dict[str, list] = {
        "`gn`": [[("default", own(dm.Simulator, DT))]],
        "`gn`, tuned": [[(f"tolerance {t}", own(dm.Simulator, DT, tolerance=t)) for t in loosest]],
        "Unlearned kernels": [
            [(f"{rounds} rounds, tolerance {t}", own(unlearned, rounds, t)) for t in loosest]
            for rounds in (4, 5, 6, 8, 10)
        ],
    }
    if not moving:  # on a repeated run it would find every step's factor kept
        contenders["`fem`"] = [[("", own(dm.Simulator, DT, "fem"))]]
    for each in names:
        if each != "CHOLMOD" or importlib.util.find_spec("sksparse"):
            ladders = rivals.settings(each, case.problem.mesh.dim)
            contenders[each] = [[(s, rival(*rest)) for s, *rest in ladder] for ladder in ladders]
    results = {label: fastest(ladders, error_of) for label, ladders in contenders.items()}
    found = {label: result for label, result in results.items() if result is not None}
    count, network = steps * scenes, found["`gn`"].quartiles[1]
    print(f"\n### {title}\n\n| Contender | Setting | Set-up | Step | Over `gn` | Error | Memory |")
    print("|---|---|---|---|---|---|---|")
    for label, result in found.items():
        low, median, high = (duration(each / count) for each in result.quartiles)
        print(
            f"| {label} | {result.setting} | {duration(result.setup)} | {median} "
            f"({low.split()[0]}–{high.split()[0]}) | {result.quartiles[1] / network:.2f}× | "
            f"{result.error:.0e} | {result.memory / 1e6:.0f} MB |"
        )
    limit = machine_limit(case)
    print(
        f"| The machine's limit | | | {duration(limit / count)} | {limit / network:.2f}× | | |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # the kernels do this for themselves; the rivals gain too
    for chosen in parser.parse_args().cases or CASES:
        compare(chosen)
