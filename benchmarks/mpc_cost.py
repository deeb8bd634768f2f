"""The cost of default MPC over that of its rivals, on held-out seeds, with the exact plant.

    python benchmarks/mpc_cost.py greedy parked fem slow offline [--env ID] [--episodes 20]

greedy   the best one-step action
parked   heaters that start and stay in the best places for the episode, with the best powers
fem      MPC that plans on the exact solver
slow     MPC with a long horizon, many iterations and more escapes
offline  the best whole-episode plan found, started also from what MPC (and `slow`, if named) did
"""

import gymnasium
import numpy as np
from episodes import parser_for, play, ratio, seeds_of
from hindsight import best_parked_cost, best_plan_cost

from diffmesh import controllers

PLAYERS = {
    "off": ("off", {}),
    "greedy": ("greedy", {}),
    "fem": ("mpc", {"backend": "fem"}),
    "slow": ("mpc", {"horizon": 28, "iterations": 12, "escapes": 2}),
}


def main():
    parser = parser_for(__doc__, episodes=20)
    parser.add_argument("rivals", nargs="+", choices=[*PLAYERS, "parked", "offline"])
    args = parser.parse_args()
    env, seeds = gymnasium.make(args.env, backend="fem"), seeds_of(args)
    exact = env.unwrapped.task
    fast = exact.with_backend("gn")
    mpc = play(env, controllers.make("mpc", env), seeds)
    played = [mpc.actions]
    print(
        "| Env | Episodes | Rival | MPC's cost | Rival's cost | Ratio |\n|---|---|---|---|---|---|"
    )
    for rival in args.rivals:
        if rival == "parked":
            costs = np.array([best_parked_cost(exact, fast, seed) for seed in seeds])
        elif rival == "offline":
            rows = zip(seeds, *played, strict=True)
            costs = np.array([best_plan_cost(exact, fast, seed, plans) for seed, *plans in rows])
        else:
            name, options = PLAYERS[rival]
            costs, _, actions = play(env, controllers.make(name, env, **options), seeds)
            played += [actions] if name == "mpc" else []
        print(
            f"| `{args.env}` | {len(seeds)} | {rival} | {mpc.costs.mean():.4f} "
            f"| {costs.mean():.4f} | {ratio(mpc.costs, costs)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
