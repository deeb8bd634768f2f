"""The trained weights that ship with the package."""

from pathlib import Path


def shipped(name: str) -> Path:
    """The path of the shipped checkpoint called `name`."""
    return Path(__file__).with_name(f"{name}.safetensors")
