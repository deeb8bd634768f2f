"""Training the network behind `backend="gn"`."""

from dataclasses import asdict

from diffmesh import distributed
from diffmesh.files import PathLike, require_writable
from diffmesh.networks.unet import ROUNDS, UNITS, GraphUNet
from diffmesh.networks.unet_weights import save_unet
from diffmesh.training.gn_pool import ScenePool
from diffmesh.training.settings import TrainingSettings
from diffmesh.training.trainer import train

STEPS = 2500
PROBLEMS = 400
BATCH = 4


def train_gn(
    out: PathLike,
    *,
    steps: int = STEPS,
    problems: int = PROBLEMS,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> list[float]:
    """Train, or resume `checkpoint`; write the weights to `out`, and give the losses."""
    require_writable(out)
    settings = TrainingSettings(steps=steps, batch_size=BATCH, learning_rate=4e-3, seed=seed)
    described = {"network": "gn", "rounds": ROUNDS, "units": UNITS, "problems": problems}
    network = GraphUNet.untrained(seed)
    pool = ScenePool(problems, seed)
    losses = train(network, pool, settings, problem=described, checkpoint=checkpoint)
    if distributed.is_main():
        save_unet(out, network.state_dict(), {**described, "training": asdict(settings)})
    return losses
