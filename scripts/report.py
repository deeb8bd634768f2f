"""What a subcommand hands back."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Report:
    """One result, as `text` for people and as `data` for `--json`."""

    text: str
    data: dict[str, Any]
