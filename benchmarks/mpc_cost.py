"""The cost of default MPC over that of its rivals, on held-out seeds, with the exact plant.

    python benchmarks/mpc_cost.py greedy parked fem slow offline [--env ID] [--episodes 50]

greedy   the best one-step action
parked   heaters that start and stay in the best places for the episode, with the best powers
fem      MPC that plans on the exact solver
slow     MPC with a long horizon, many iterations and more escapes
offline  the best whole-episode plan found, started also from what MPC (and `slow`, if named) did
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import gymnasium
import numpy as np
import torch
from episodes import parser_for, play, ratio, seeds_of
from hindsight import best_parked_cost, best_plan_cost

from diffmesh import controllers

PLAYERS = {
    "off": ("off", {}),
    "greedy": ("greedy", {}),
    "fem": ("mpc", {"backend": "fem"}),
    "slow": ("mpc", {"horizon": 28, "iterations": 12, "escapes": 2}),
}


def episode(env_id, rivals, seed):
    """MPC's cost in one episode, then each rival's."""
    torch.set_num_threads(1)
    env = gymnasium.make(env_id, backend="fem")
    exact = env.unwrapped.task
    fast = exact.with_backend("gn")
    mpc = play(env, controllers.make("mpc", env), [seed])
    costs, plans = [mpc.costs[0]], [mpc.actions[0]]
    for rival in rivals:
        if rival == "parked":
            costs.append(best_parked_cost(exact, fast, seed))
        elif rival == "offline":
            costs.append(best_plan_cost(exact, fast, seed, plans))
        else:
            name, options = PLAYERS[rival]
            played = play(env, controllers.make(name, env, **options), [seed])
            costs.append(played.costs[0])
            plans += [played.actions[0]] if name == "mpc" else []
    return costs


def main():
    parser = parser_for(__doc__, episodes=50)
    parser.add_argument("rivals", nargs="+", choices=[*PLAYERS, "parked", "offline"])
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:  # nothing is timed, so every core may play
        rows = list(pool.map(partial(episode, args.env, args.rivals), seeds_of(args)))
    mpc, *others = np.transpose(rows)
    print(
        "| Env | Episodes | Rival | MPC's cost | Rival's cost | Ratio |\n|---|---|---|---|---|---|"
    )
    for rival, costs in zip(args.rivals, others, strict=True):
        print(
            f"| `{args.env}` | {len(mpc)} | {rival} | {mpc.mean():.4f} "
            f"| {costs.mean():.4f} | {ratio(mpc, costs)} |"
        )


if __name__ == "__main__":
    main()
