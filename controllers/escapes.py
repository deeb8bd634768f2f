"""Plans that leave a local minimum.

A heater far from where it is needed turns its power down, and with the power goes the gradient by
its position. No descent brings it back, and none swaps two heaters' jobs. These plans do: each
sends one mover at full speed to a drifting spot or to the worst error, round any hole on the way,
and leaves the other movers' plans alone.
"""

import itertools

import numba
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from diffmesh.envs import HeaterTask, Task

THERE = 0.2  # a mover this near a goal needs no escape to it; in the task's unit of length
WARMS_FROM = 0.3  # a heater on its way switches on at this distance


class Escapes:
    """Proposes plans `(steps, action_size)` whose actions each last `hold` steps."""

    def __init__(self, task: Task, hold: int) -> None:
        self._task, self._hold = task, hold
        self._points = task.mesh.points.detach().numpy()
        self._roads = None if len(task.setting.ground.bounds) else _Roads(task)
        weight = task.setting.stated.target_weight
        self._counted = 1.0 if weight is None else weight.numpy()

    def worst(self, now: dict[str, np.ndarray], error: np.ndarray) -> tuple[np.ndarray, float]:
        """Where a mover would help most with the `error` `(nodes,)`, and the error there."""
        need = -error * self._counted if isinstance(self._task, HeaterTask) else error * now["zone"]
        node = need.argmax()
        return self._points[node], float(need[node]) / self._task.setting.span

    def propose(
        self, start: np.ndarray, plan: np.ndarray, goals: np.ndarray, count: int, turn: int
    ) -> list[np.ndarray]:
        """Up to `count` changes of `plan`; each `turn` takes up where the last one stopped.

        Args:
            start: the movers' places `(movers, dim)`.
            goals: paths `(steps, goals, dim)`.
        """
        task, dim = self._task, start.shape[1]
        moves = plan.reshape(len(plan), task.n_movers, -1)[:, :, :dim]
        ends = start + task.speed * self._hold * moves.sum(0)
        far = np.linalg.norm(ends[:, None] - goals[-1], axis=2) > THERE * task.setting.length
        pairs = np.argwhere(far)
        return [
            self.send(start, plan, mover, goals[:, goal])
            for mover, goal in np.roll(pairs, -turn * count, axis=0)[:count]
        ]

    def send(self, start: np.ndarray, plan: np.ndarray, mover: int, goal: np.ndarray) -> np.ndarray:
        """`plan`, with `mover` following the path `goal` `(steps, dim)`."""
        task, here = self._task, start[mover].astype(np.float64)
        goal = np.ascontiguousarray(goal, np.float64)
        route = goal[:0] if self._roads is None else self._roads.route(here, goal[len(goal) // 2])
        controls = plan.reshape(len(plan), task.n_movers, -1).astype(np.float64)
        own = np.ascontiguousarray(controls[:, mover])
        _pursue(here, route, goal, task.speed * self._hold, WARMS_FROM * task.setting.length, own)
        controls[:, mover] = own
        return controls.reshape(plan.shape)


class _Roads:
    """The edges of the cells that movers may walk on."""

    def __init__(self, task: Task) -> None:
        self._points, cells = task.setting.ground.points, task.setting.ground.cells
        pairs = list(itertools.permutations(range(cells.shape[1]), 2))
        ends = cells[:, pairs].reshape(-1, 2).T
        shape = (len(self._points),) * 2
        graph = coo_array((np.ones(ends.shape[1]), ends), shape=shape).tocsr().tocoo()
        graph.data = np.linalg.norm(self._points[graph.row] - self._points[graph.col], axis=1)
        self._graph, self._tree = graph.tocsr(), cKDTree(self._points)

    def route(self, start: np.ndarray, goal: np.ndarray) -> np.ndarray:
        """The nodes `(count, dim)` between two places on the shortest way; none if no way."""
        node, last = self._tree.query([start, goal])[1]
        toward = dijkstra(self._graph, indices=last, return_predecessors=True)[1]
        nodes = []
        while (node := toward[node]) >= 0 and node != last:
            nodes.append(node)
        return self._points[np.array(nodes, np.int64)]


@numba.njit(cache=True)
def _pursue(
    here: np.ndarray,
    route: np.ndarray,
    goal: np.ndarray,
    speed: float,
    warms_from: float,
    controls: np.ndarray,
) -> None:
    """Fill `controls`: along `route`, then to where `goal` can first be met, and on with it."""
    dim, passed = len(here), 0
    for step in range(len(goal)):
        while passed < len(route) and np.abs(route[passed] - here).max() < speed:
            passed += 1
        meet = step
        while meet < len(goal) - 1 and np.abs(goal[meet] - here).max() > speed * (meet - step + 1):
            meet += 1
        way = ((route[passed] if passed < len(route) else goal[meet]) - here) / speed
        way /= max(np.abs(way).max(), 1.0)
        controls[step, :dim] = way
        here = here + speed * way
        if controls.shape[1] > dim:
            controls[step, dim] = 0.0 if ((goal[step] - here) ** 2).sum() < warms_from**2 else -0.7
