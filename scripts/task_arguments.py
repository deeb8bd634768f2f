"""The arguments by which several subcommands name an env, a scenario and a mesh."""

import argparse
from typing import Any

from diffmesh.checks import require_known
from diffmesh.registration import ENTRY_POINTS

DEFAULT_ENV = "MeshHeat-v0"


def add_task_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments that `make_env` reads."""
    parser.add_argument(
        "task",
        nargs="*",
        metavar="ENV|SCENARIO",
        help=f"an env id ({', '.join(ENTRY_POINTS)}; default: the first), a scenario file, or both",
    )
    parser.add_argument("--mesh", metavar="FILE", help="pose the task on this mesh")


def make_env(args: argparse.Namespace, backend: str) -> Any:
    """The env that the command line asks for."""
    import gymnasium

    env_id, scenario = _env_and_scenario(args.task)
    return gymnasium.make(env_id, mesh=args.mesh, scenario=scenario, backend=backend)


def _env_and_scenario(given: list[str]) -> tuple[str, str | None]:
    scenarios = [each for each in given if each.lower().endswith(".toml")]
    ids = [each.removeprefix("diffmesh:") for each in given if each not in scenarios]
    for each in ids:
        if "." in each:
            raise ValueError(
                f"{each} is no env id or .toml scenario; for a mesh, use --mesh {each}"
            )
        require_known("env", each, ENTRY_POINTS)
    if len(ids) > 1 or len(scenarios) > 1:
        raise ValueError(f"give at most one env id and one scenario, got {' '.join(given)}")
    return (ids or [DEFAULT_ENV])[0], scenarios[0] if scenarios else None
