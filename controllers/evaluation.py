"""Playing controllers on the same episodes, with the exact solver as the plant."""

import inspect
import statistics
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
import torch

from diffmesh import distributed
from diffmesh.checks import require_count, require_known
from diffmesh.controllers.base import task_of
from diffmesh.controllers.evaluation_journal import Journal
from diffmesh.controllers.evaluation_results import Episode, Evaluation
from diffmesh.controllers.learning.policy import Policy, Training, shipped_seeds
from diffmesh.controllers.learning.settings import DEFAULTS
from diffmesh.controllers.registry import make
from diffmesh.envs import Task
from diffmesh.envs.episodes import Episodes
from diffmesh.files import PathLike
from diffmesh.progress import progress_bar
from diffmesh.registration import ENTRY_POINTS

HELD_OUT = range(1010, 1060)
MAX_EPISODES = 100_000


@dataclass(frozen=True)
class _Player:
    """One controller. A label has several where a learner was trained several times."""

    label: str
    run: int
    controller: Any

    @property
    def identity(self) -> str:
        """As far as can be told, equal in another process only for the same controller."""
        kind = type(self.controller).__qualname__
        known = self.controller.training if isinstance(self.controller, Policy) else ""
        return f"{kind} {known}"


def evaluate(
    controllers: Sequence[Any] | Mapping[str, Any],
    env: Any = "MeshHeat-v0",
    *,
    seeds: Iterable[int] = HELD_OUT,
    out: PathLike | None = None,
) -> Evaluation:
    """Play each of `controllers` once on each seed. Under `torchrun` the processes share the work.

    Args:
        controllers: a list, or a mapping from labels. An entry is a name that `make` knows, an
            object with Stable-Baselines3's `predict`, or a list of such objects: the training
            runs of one method. A learner's name stands for all of its shipped runs.
        env: an env id, or an env, whose task is played without its wrappers and on "fem".
        seeds: of the episodes. No shipped controller was trained or tuned on the default ones.
        out: a folder for the table, CSV files and plots. Finished episodes are kept there, and
            after an interruption the same call plays only the others.
    """
    if isinstance(env, str):
        require_known("env", env := env.removeprefix("diffmesh:"), ENTRY_POINTS)
        env = gymnasium.make(env)
    task, seeds = task_of(env), _checked_seeds(seeds)
    players = _players(controllers, task)
    identities = {(each.label, each.run): each.identity for each in players}
    writes = out is not None and distributed.is_main()
    journal = Journal(out if writes else None, task, identities)
    jobs = [(player, seed) for player in players for seed in seeds]
    outcomes = _kept_outcomes(journal, jobs)
    waiting = [index for index in range(len(jobs)) if not outcomes[index, 0]]
    plant = Episodes(task.with_backend("fem"), 1, None)
    (rank, size), kept = distributed.world(), len(jobs) - len(waiting)

    def episode(index: int) -> Episode:
        player, seed = jobs[index]
        return Episode(player.label, player.run, seed, *outcomes[index, 1:].tolist())

    with journal, progress_bar(len(jobs), task.name, initial=kept, show=rank == 0) as bar:
        for first in range(0, len(waiting), size):
            wave = waiting[first : first + size]
            played = torch.zeros(len(wave), 3, dtype=torch.float64)
            if rank < len(wave):
                played[rank] = played.new_tensor([1, *_play(plant, *jobs[wave[rank]])])
            outcomes[wave] = distributed.total(played)
            journal.add(map(episode, wave))
            bar.update(len(wave))
    trainings: dict[str, list[Training]] = {each.label: [] for each in players}
    for player in players:
        if isinstance(player.controller, Policy):
            trainings[player.label].append(player.controller.training)
    result = Evaluation(task.name, tuple(map(episode, range(len(jobs)))), trainings)
    if out is not None and writes:
        result.write(out)
        journal.discard()
    return result


def _checked_seeds(seeds: Any) -> list[int]:
    if not isinstance(seeds, Iterable):
        raise ValueError(f"seeds must list the episodes, like range(1010, 1060); got {seeds!r}")
    first = [seed for seed, _ in zip(seeds, range(MAX_EPISODES + 1), strict=False)]
    listed = [require_count("a seed", seed, least=0) for seed in first]
    if not 1 <= len(listed) <= MAX_EPISODES or len(set(listed)) < len(listed):
        raise ValueError(f"seeds must hold from 1 to {MAX_EPISODES} seeds, each of them once")
    return listed


def _players(controllers: Any, task: Task) -> list[_Player]:
    if isinstance(controllers, Mapping):
        entries = [(str(label), entry) for label, entry in controllers.items()]
    else:
        listed = controllers if isinstance(controllers, list | tuple) else [controllers]
        entries = [(_label(entry), entry) for entry in listed]
    if not entries:
        raise ValueError("controllers is empty; give some, like ['greedy', 'mpc']")
    players: list[_Player] = []
    for label, entry in entries:
        if any(label == player.label for player in players):
            raise ValueError(f"two controllers are called {label!r}; give each a label of its own")
        if isinstance(entry, str) and entry in DEFAULTS:
            runs = [make(entry, task, training_seed=n) for n in shipped_seeds(entry, task) or [0]]
        elif isinstance(entry, str):
            runs = [make(entry, task)]
        else:
            runs = list(entry) if isinstance(entry, list | tuple) and entry else [entry]
        for run, controller in enumerate(runs):
            if isinstance(controller, type) or not callable(getattr(controller, "predict", None)):
                raise ValueError(
                    f"controller {label!r} must be a name or an object with a predict method; "
                    f"got {controller!r:.60}"
                )
            if isinstance(controller, Policy) and controller.task.fingerprint != task.fingerprint:
                raise ValueError(
                    f"policy {label!r} is for {controller.task.fingerprint}, not "
                    f"{task.fingerprint}; pass the env that it was trained on"
                )
            players.append(_Player(label, run, controller))
    return players


def _label(entry: Any) -> str:
    if isinstance(entry, list | tuple) and entry:
        return _label(entry[0])
    if isinstance(entry, Policy):
        return entry.training.algorithm
    return entry if isinstance(entry, str) else type(entry).__name__


def _kept_outcomes(journal: Journal, jobs: list[tuple[_Player, int]]) -> torch.Tensor:
    """Rows of 1 if played, the cost and the time of a decision, as rank 0's journal has them."""
    rows = []
    for player, seed in jobs:
        kept = journal.episodes.get((player.label, player.run, seed))
        rows.append([0, 0, 0] if kept is None else [1, kept.cost, kept.decision_ms])
    return distributed.total(torch.tensor(rows, dtype=torch.float64))


def _play(plant: Episodes, player: _Player, seed: int) -> tuple[float, float]:
    """The mean cost of a step, and the median milliseconds of a decision."""
    task, predict = plant.task, player.controller.predict
    accepted = inspect.signature(predict).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in accepted.values())
    plant.reset([np.random.default_rng(seed)])
    state, cost, times = None, 0.0, []
    for step in range(task.steps):
        offered = {"state": state, "episode_start": np.array([step == 0]), "deterministic": True}
        options = {name: each for name, each in offered.items() if takes_any or name in accepted}
        observation, began = plant.observe()[0], time.perf_counter()
        try:
            answer = predict(observation, **options)
            times.append(time.perf_counter() - began)
            if not isinstance(answer, tuple) or len(answer) != 2:
                raise ValueError(f"predict must return (action, state), got {answer!r:.60}")
            action, state = plant.checked(answer[0], (task.action_size,)), answer[1]
        except ValueError as error:
            where = f"controller {player.label!r}, seed {seed}, step {step}"
            raise ValueError(f"{where}: {error}") from error
        cost -= plant.step(action)[0].item()
    return cost / task.steps, 1e3 * statistics.median(times)
