"""Checked access to a TOML table. Every error names the key by its full path."""

from collections.abc import Iterable
from typing import Any

from diffmesh.checks import require_count, require_known, require_number


class Table:
    """The table `data`, found at the dotted path `name`, which may hold only the keys `known`."""

    def __init__(self, name: str, data: Any, known: Iterable[str] | None) -> None:
        if not isinstance(data, dict):
            raise ValueError(f"{name} must be a table, as in [{name}]; got {data!r:.60}")
        self.name, self.data = name, data
        if known is not None:
            known = list(known)
            for key in data:
                require_known(f"{name or 'top-level'} key", key, known)

    def __contains__(self, key: str) -> bool:
        return key in self.data

    def path(self, key: str) -> str:
        """The full name of `key`."""
        return f"{self.name}.{key}" if self.name else key

    def value(self, key: str, default: Any = None) -> Any:
        """Any value. Without a `default`, the key is required."""
        if key not in self.data and default is None:
            raise ValueError(f"{self.path(key)} is missing")
        return self.data.get(key, default)

    def number(self, key: str, default: float | None = None, *, positive: bool = False) -> float:
        """A finite number."""
        return require_number(self.path(key), self.value(key, default), positive=positive)

    def count(self, key: str) -> int:
        """A whole number of at least 1."""
        return require_count(self.path(key), self.value(key))

    def text(self, key: str, default: str | None = None) -> str:
        """A string. A whole number stands for its digits, as numbered groups need."""
        value = self.value(key, default)
        if type(value) not in (str, int):
            raise ValueError(f"{self.path(key)} must be text in quotes, got {value!r:.60}")
        return str(value)

    def numbers(self, key: str, length: int | None = None) -> list[float]:
        """A list of finite numbers. One number stands for a list of one."""
        value = self.value(key)
        values = value if isinstance(value, list) else [value]
        if not values or length not in (None, len(values)):
            raise ValueError(
                f"{self.path(key)} must be a list of {length or 'some'} numbers, got {value!r:.60}"
            )
        return [require_number(self.path(key), each) for each in values]

    def table(self, key: str, known: Iterable[str] | None) -> "Table":
        """A sub-table, which is empty if absent."""
        return Table(self.path(key), self.value(key, {}), known)

    def named_tables(self, key: str, known: Iterable[str]) -> dict[str, "Table"]:
        """The tables `[key.NAME]`, by name."""
        parent = self.table(key, None)
        for name, value in parent.data.items():
            if not isinstance(value, dict):
                raise ValueError(
                    f"{parent.path(name)} must be a table; put settings under [{parent.name}.NAME]"
                )
        return {name: parent.table(name, known) for name in parent.data}

    def listed_tables(self, key: str, known: Iterable[str]) -> list["Table"]:
        """The tables `[[key]]`."""
        items, name = self.value(key, []), self.path(key)
        if not isinstance(items, list):
            raise ValueError(f"{name} must be a list of tables; head each with [[{name}]]")
        return [Table(f"{name}[{number}]", item, known) for number, item in enumerate(items)]
