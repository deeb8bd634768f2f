"""The loop of the paper's Algorithm 1, for any network and any pool.

repeat: draw a batch from the pool; predict the next states; put them back in the pool;
        descend on the mean residual loss of the batch.
"""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from diffmesh import distributed
from diffmesh.files import PathLike, require_writable
from diffmesh.progress import progress_bar
from diffmesh.training.resume import Stateful, restore_run, save_run
from diffmesh.training.settings import TrainingSettings
from diffmesh.training.soap import Soap


class Pool(Stateful, Protocol):
    """The states that a network trains on. Its state is tensors, and only `refill` changes it."""

    def draw(self, size: int, generator: torch.Generator, /) -> Sequence[Any]:
        """One batch of `size` items (indices, say), using no randomness but `generator`."""

    def loss(
        self, network: Any, items: Sequence[Any], /
    ) -> tuple[torch.Tensor, Sequence[torch.Tensor]]:
        """For a run of a batch's items: their losses (items,), and one prediction for each."""

    def refill(
        self, items: Sequence[Any], predictions: list[torch.Tensor], generator: torch.Generator, /
    ) -> None:
        """Take back the whole batch's predictions, which are detached."""


def train(
    network: torch.nn.Module,
    pool: Pool,
    settings: TrainingSettings,
    *,
    problem: Mapping[str, Any],
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 10.0,
    progress: bool = True,
) -> list[float]:
    """Train `network` in place, and return the loss at every step.

    `problem` describes, in JSON-able values, what is being trained. A `checkpoint` that exists is
    resumed, to the result of an unbroken run, unless its `problem` or `settings` differ. Under
    torchrun, every process must start with an equal network and pool; each takes a share of the
    batch, and only rank 0 writes.
    """
    identity = {"problem": dict(problem), "training": asdict(settings)}
    parameters = [each for each in network.parameters() if each.requires_grad]
    optimizer = (
        Soap(parameters, settings.learning_rate)
        if settings.optimizer == "soap"
        else torch.optim.Adam(parameters, settings.learning_rate, fused=True)
    )
    losses: list[float] = []
    if checkpoint is not None and Path(checkpoint).is_file():
        losses = restore_run(checkpoint, identity, network, optimizer, pool)
    distributed.barrier()  # nobody may find a checkpoint that this very run wrote
    main = distributed.is_main()
    target = require_writable(checkpoint) if checkpoint is not None and main else None
    due = -math.inf
    with progress_bar(settings.steps, "train", initial=len(losses), show=progress and main) as bar:
        for step in range(len(losses), settings.steps):
            generator = _generator(settings.seed, step)
            items = pool.draw(settings.batch_size, generator)
            optimizer.zero_grad()
            loss, predictions = batch_gradient(network, pool, items)
            size = torch.nn.utils.clip_grad_norm_(parameters, settings.clip or math.inf)
            if not math.isfinite(loss + float(size)):
                raise ValueError(_diverged(step, checkpoint))
            # Saving before the update means that a stored state is known to give a finite loss.
            if target is not None and (now := time.monotonic()) >= due:
                save_run(target, identity, network, optimizer, pool, losses)
                # A pool that takes seconds to write is written less often.
                due = now + checkpoint_seconds * (1 + time.monotonic() - now)
            optimizer.param_groups[0]["lr"] = settings.rate(step)
            optimizer.step()
            pool.refill(items, predictions, generator)
            losses.append(loss)
            bar.set_postfix_str(f"loss {loss:.2e}", refresh=False)
            bar.update()
    if not all(each.isfinite().all() for each in parameters):
        raise ValueError(_diverged(settings.steps, checkpoint))
    if target is not None:
        save_run(target, identity, network, optimizer, pool, losses)
    distributed.barrier()
    return losses


def batch_gradient(
    network: torch.nn.Module, pool: Pool, items: Sequence[Any]
) -> tuple[float, list[torch.Tensor]]:
    """Put the gradient of the batch's mean loss on `network`; return loss and predictions."""
    loss = torch.zeros((), dtype=torch.float64)
    predictions: Sequence[torch.Tensor] = []
    if len(mine := distributed.share(items)):
        with torch.enable_grad():
            losses, predictions = pool.loss(network, mine)
            mean = losses.sum() / len(items)
            mean.backward()
        loss += mean.item()
    distributed.sum_gradients(network.parameters())
    return distributed.total(loss).item(), distributed.gather(predictions)


def _generator(seed: int, step: int) -> torch.Generator:
    """A step's randomness depends on nothing else, so a checkpoint need not hold it."""
    state = np.random.SeedSequence([seed, step]).generate_state(1)
    return torch.Generator().manual_seed(int(state[0]))


def _diverged(step: int, checkpoint: PathLike | None) -> str:
    kept = checkpoint is not None and Path(checkpoint).is_file()
    return (
        f"the loss or its gradient became NaN or infinite at step {step}, so training stopped"
        + (f"; the last good checkpoint is kept in {checkpoint}" if kept else "")
        + ". Lower the learning rate, or check that the residual is finite for every field"
    )
