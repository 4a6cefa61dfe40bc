from pathlib import Path

import numpy as np
import pytest
import torch

from pgm_torch.cli.jigsaw import train
from pgm_torch.io.journal import claim_output
from pgm_torch.io.weights import read_weights
from pgm_torch.jigsaw.puzzle.artwork import drawing
from pgm_torch.jigsaw.seams.measures import training as examples
from pgm_torch.jigsaw.seams.measures.training import Training, loss_of


@pytest.fixture
def pictures(monkeypatch):
    monkeypatch.setattr(examples, "_EDGE_PIXELS", 900)
    return [drawing(np.random.default_rng(seed), 300, 200) for seed in range(2)]


def test_a_few_steps_lower_the_loss(pictures):
    training = Training(pictures, 1000, 0, torch.device("cpu"))
    unseen = [examples.example(pictures, np.random.default_rng(seed)) for seed in range(100, 110)]

    def loss():
        return sum(loss_of(training.network, board).item() for board in unseen)

    before = loss()
    for _ in range(30):
        training.step()
    assert loss() < 0.9 * before


def test_a_resumed_run_ends_like_a_whole_one_and_its_weights_can_be_used(pictures, run, monkeypatch):
    Path("set").mkdir()
    pictures[0].save("set/a.png")
    command, step = ("jigsaw", "train", "set", "--steps", 4, "--device", "cpu", "-o"), Training.step
    with claim_output("taken.pt"):
        assert "another run is writing" in run(*command, "taken.pt").err
    monkeypatch.setattr(train, "_STEPS_PER_CHECKPOINT", 2)
    assert run(*command, "whole.pt").status == 0

    def breaking(training):
        if training.done == 3:
            raise KeyboardInterrupt
        return step(training)

    with monkeypatch.context() as patch:
        patch.setattr(Training, "step", breaking)
        assert run(*command, "broken.pt").status == 130
    assert "--resume" in run(*command, "broken.pt").err
    assert "other seed" in run(*command, "broken.pt", "--resume", "--seed", 1).err
    assert run(*command, "broken.pt", "--resume").status == 0 and not Path("broken.pt.checkpoint").exists()
    whole, resumed = (read_weights(name)["weights"] for name in ("whole.pt", "broken.pt"))
    assert all(torch.equal(whole[name], resumed[name]) for name in whole)
    flags = "--piece-size", 50, "--erode", 1, "--noise", 3, "--enlarge", 1.5
    assert run("jigsaw", "evaluate", "set", "--weights", "whole.pt", *flags).status == 0
