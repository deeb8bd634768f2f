"""A pool small enough to train in milliseconds. Run as a program, it trains under torchrun."""

import sys

import torch

from diffmesh import distributed
from diffmesh.checkpoints import save_checkpoint
from diffmesh.training import TrainingSettings, train, trainer


class Halving:
    """States of different lengths whose next state should be half of them."""

    def __init__(self, fail_at=None, error=None):
        self.states = {str(k): torch.linspace(-1, k + 1, 3 + k).double() for k in range(6)}
        self.calls, self.fail_at, self.error = 0, fail_at, error

    def draw(self, size, generator):
        return [str(k) for k in torch.randperm(6, generator=generator)[:size].tolist()]

    def loss(self, network, items):
        predictions = [network(self.states[k][:, None])[:, 0] for k in items]
        pairs = zip(predictions, items, strict=True)
        losses = torch.stack([(p - self.states[k] / 2).square().mean() for p, k in pairs])
        self.calls += 1
        if self.calls == self.fail_at and self.error:
            raise self.error
        return losses * (torch.nan if self.calls == self.fail_at else 1), predictions

    def refill(self, items, predictions, generator):
        for k, prediction in zip(items, predictions, strict=True):
            self.states[k] = prediction + torch.randn(len(prediction), generator=generator)

    def state_dict(self):
        return self.states

    def load_state_dict(self, state):
        self.states = dict(state)


def network(width=8):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = torch.nn.Linear(1, width), torch.nn.Tanh(), torch.nn.Linear(width, 1)
        return torch.nn.Sequential(*layers).double()


def outcome(checkpoint=None):
    """The gradients on batches of 5 and of 1 (a process then has nothing to do), and a run."""
    found = {}
    for size in (5, 1):
        net = network()
        trainer.batch_gradient(net, Halving(), list("01234")[:size])
        found[f"gradient{size}"] = torch.cat([each.grad.flatten() for each in net.parameters()])
    net, pool = network(), Halving()
    settings = TrainingSettings(steps=20, batch_size=3, optimizer="adam")
    losses = train(net, pool, settings, problem={}, checkpoint=checkpoint)
    return found | {"losses": torch.tensor(losses)} | net.state_dict() | pool.state_dict()


if __name__ == "__main__":
    rank = distributed.world()[0]
    result = outcome(f"{sys.argv[1]}/run{rank}.safetensors")
    save_checkpoint(f"{sys.argv[1]}/result{rank}.safetensors", "result", result, {})
