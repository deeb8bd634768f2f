"""What `env.step` adds to the simulator, and what a vector env of 64 gains over a loop.

    python benchmarks/env_speed.py

The simulator's share of a step is timed inside the step itself: building its `Sources` and
`Obstacles` counts as the env's. The rates cover whole episodes with their resets, random actions
and one thread; the loop is Gymnasium's own `SyncVectorEnv`.
"""

import statistics
import time

import gymnasium
import numpy as np
import torch

from diffmesh.registration import ENTRY_POINTS

ENVS, REPEATS = 64, 3


def step_times(env_id):
    """Medians, in seconds, of the simulator's time in a step and of the rest."""
    env = gymnasium.make(env_id)
    simulator, inside, added = env.unwrapped.task.simulator, [], []
    rollout = simulator.rollout

    def timed_rollout(*args, **kwargs):
        began = time.perf_counter()
        fields = rollout(*args, **kwargs)
        inside.append(time.perf_counter() - began)
        return fields

    simulator.rollout = timed_rollout
    for seed in range(10):
        env.reset(seed=seed)
        for action in random_actions(env, seed):
            began = time.perf_counter()
            env.step(action)
            added.append(time.perf_counter() - began - inside[-1])
    return statistics.median(inside), statistics.median(added)


def random_actions(env, seed):
    shape = (100, *env.action_space.shape)
    return np.random.default_rng(seed).uniform(-1, 1, shape).astype(np.float32)


def steps_a_second(envs, seed):
    actions, began = random_actions(envs, seed), time.perf_counter()
    envs.reset(seed=seed)
    for action in actions:
        envs.step(action)
    return ENVS * len(actions) / (time.perf_counter() - began)


def main():
    torch.set_num_threads(1)
    print("| Env | Simulator, µs | `env.step` adds, µs | Loop, steps/s | Vector, steps/s | Gain |")
    print("|---|---|---|---|---|---|")
    for env_id in ENTRY_POINTS:
        inside, added = step_times(env_id)
        both = [gymnasium.make_vec(env_id, ENVS, mode) for mode in ("sync", "vector_entry_point")]
        rates = [[steps_a_second(envs, seed) for envs in both] for seed in range(REPEATS)]
        loop, vector = np.median(rates, axis=0)
        print(
            f"| `{env_id}` | {inside * 1e6:.0f} | {added * 1e6:.0f} | {loop:,.0f} | {vector:,.0f} "
            f"| {vector / loop:.1f}× |",
            flush=True,
        )


if __name__ == "__main__":
    main()
