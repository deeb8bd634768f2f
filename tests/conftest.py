from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # the suite runs one worker per core


@pytest.fixture(scope="session")
def public_meshes():
    """The folder of meshes that other people saved, which is not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "meshes"
    if not folder.is_dir():
        pytest.skip("the public meshes are not beside this checkout")
    return folder
