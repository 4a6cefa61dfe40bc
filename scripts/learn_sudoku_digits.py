"""A tutorial: a network learns to read the clues of sudokus, with no label for any image.

The loss sees only the solution's digits in the blank cells. Its gradient reaches the images through the rules of
sudoku, which `sudoku.log_marginals` makes a differentiable layer. At the end, `sudoku.solve` corrects a misread clue.
"""

import argparse
from pathlib import Path

import kornia.augmentation as augmentation
import matplotlib
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor, nn

from pgm_torch import sudoku

FONTS = ("DejaVuSans", "DejaVuSans-Bold", "DejaVuSerif", "DejaVuSansMono-Oblique", "STIXGeneralBol")
SIDE = 28
PUZZLES_PER_STEP, CLUES_IN_TRAINING = 16, 36


def draw_digits(count: int) -> Tensor:
    """`count` distorted pictures of each digit from 1 to 9, as [9, count, SIDE, SIDE]. Matplotlib has the fonts."""
    clean = torch.zeros(9, len(FONTS), SIDE, SIDE)
    for number, name in enumerate(FONTS):
        font = ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf"), 24)
        for digit in range(1, 10):
            picture = Image.new("L", (SIDE, SIDE))
            ImageDraw.Draw(picture).text((SIDE / 2, SIDE / 2), str(digit), 255, font, anchor="mm")
            clean[digit - 1, number] = torch.from_numpy(np.array(picture)) / 255
    distort = nn.Sequential(
        augmentation.RandomAffine(degrees=20, translate=(0.08, 0.08), scale=(0.8, 1.1), shear=15, p=1),
        augmentation.RandomGaussianNoise(std=0.2, p=1),
    )
    copies = clean[:, torch.arange(count) % len(FONTS)]
    return distort(copies.reshape(-1, 1, SIDE, SIDE)).view(copies.shape)


def make_network() -> nn.Module:
    """From pictures [K, 1, SIDE, SIDE] to the log probabilities [K, 9] of the digits."""
    return nn.Sequential(
        nn.Conv2d(1, 16, 5, stride=2),
        nn.ReLU(),
        nn.Conv2d(16, 32, 5),
        nn.ReLU(),
        nn.AdaptiveMaxPool2d(2),
        nn.Flatten(),
        nn.Linear(32 * 2 * 2, 9),
        nn.LogSoftmax(1),
    )


def photograph(puzzles: Tensor, pictures: Tensor) -> Tensor:
    """A random picture of each clue of puzzles [B, 9, 9], in reading order: [clues, SIDE, SIDE]."""
    digits = puzzles[puzzles > 0].long()
    return pictures[digits - 1, torch.randint(pictures.shape[1], digits.shape)]


def read_clues(network: nn.Module, photographs: Tensor, is_clue: Tensor) -> Tensor:
    """Log weights [B, 9, 9, 9]: what the network makes of each clue, and equal weights in the blank cells."""
    log_weights = torch.zeros(*is_clue.shape, 9)
    log_weights[is_clue] = network(photographs[:, None])
    return log_weights


@torch.no_grad()
def share_read_rightly(network: nn.Module, pictures: Tensor) -> float:
    readings = network(pictures.reshape(-1, 1, SIDE, SIDE)).argmax(1).view(9, -1)
    return (readings == torch.arange(9)[:, None]).float().mean().item()


def train(network: nn.Module, pictures: Tensor, unseen: Tensor, steps: int, seed: int) -> dict[int, float]:
    """Returns the share of the unseen pictures that are read rightly, by step. Training never uses that."""
    optimizer, curve = torch.optim.Adam(network.parameters(), lr=1e-2), {0: share_read_rightly(network, unseen)}
    all_puzzles = sudoku.generate(steps * PUZZLES_PER_STEP, seed=seed, clues=CLUES_IN_TRAINING)
    for step, puzzles in enumerate(all_puzzles.split(PUZZLES_PER_STEP), 1):
        is_clue, solutions = puzzles > 0, sudoku.solve(puzzles).grids.long()
        log_weights = read_clues(network, photograph(puzzles, pictures), is_clue)
        log_marginals = sudoku.log_marginals(log_weights, rounds=2)
        loss = nn.functional.nll_loss(log_marginals[~is_clue], solutions[~is_clue] - 1)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % 10 == 0 or step == steps:
            curve[step] = share_read_rightly(network, unseen)
            print(f"step {step}: loss {loss.item():.3f}, {curve[step]:.1%} of unseen digits read rightly", flush=True)
    return curve


def show_puzzle(axes: Axes, cells: Tensor, readings: Tensor, solution: Tensor, overruled: Tensor) -> None:
    """`cells` is the pictures [9, 9, SIDE, SIDE], and the rest are [9, 9]. A blank's reading is 0."""
    axes.imshow(cells.transpose(1, 2).reshape(9 * SIDE, -1), cmap="gray_r", vmin=0, vmax=1, extent=(0, 9, 9, 0))
    for row, column in (readings == 0).nonzero().tolist():
        axes.text(column + 0.5, row + 0.5, str(int(solution[row, column])), color="tab:blue", ha="center", va="center")
    corrections = []
    for row, column in overruled.nonzero().tolist():
        axes.add_patch(Rectangle((column, row), 1, 1, fill=False, color="tab:red", linewidth=3, zorder=3))
        corrections.append(f"read as {readings[row, column]}, corrected to {solution[row, column]}")
    widths = [2 if line % 3 == 0 else 0.5 for line in range(10)]
    axes.hlines(range(10), 0, 9, colors="black", linewidths=widths)
    axes.vlines(range(10), 0, 9, colors="black", linewidths=widths)
    axes.set(xticks=[], yticks=[], title=f"In red: {'; '.join(corrections)}" if corrections else "Nothing corrected")


@torch.no_grad()
def solve_from_pictures(network: nn.Module, unseen: Tensor, axes: Axes, seed: int) -> None:
    """Solve new puzzles from unseen pictures, and show one in which the rules corrected the network."""
    puzzles = sudoku.generate(200, seed=seed)
    is_clue, truth, photographs = puzzles > 0, sudoku.solve(puzzles).grids, photograph(puzzles, unseen)
    probabilities = read_clues(network, photographs, is_clue).softmax(3)
    readings = torch.where(is_clue, probabilities.argmax(3) + 1, 0)
    plain, likeliest = sudoku.solve(readings), sudoku.solve(probabilities, proper=True, max_guesses=4096)
    plain_is_right, is_right = ((result.grids == truth).flatten(1).all(1) for result in (plain, likeliest))
    print(f"{plain_is_right.float().mean():.1%} of puzzles are solved from each clue's best digit,")
    print(f"and {is_right.float().mean():.1%} from the probabilities.")

    assert likeliest.overruled is not None
    shown = (is_right & (likeliest.overruled.sum((1, 2)) == 1)).int().argmax()
    cells = torch.zeros(*puzzles.shape, SIDE, SIDE)
    cells[is_clue] = photographs
    show_puzzle(axes, cells[shown], readings[shown], likeliest.grids[shown], likeliest.overruled[shown])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", default="learned_digits.png", help="the picture (default: %(default)s)")
    parser.add_argument("--steps", type=int, default=100, help="steps of training (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="for all random choices (default: %(default)s)")
    options = parser.parse_args()
    if options.steps < 1 or options.seed < 0:
        parser.error("--steps must be at least 1, and --seed at least 0")

    torch.manual_seed(options.seed)
    pictures, unseen = draw_digits(500), draw_digits(200)
    network = make_network()
    curve = train(network, pictures, unseen, options.steps, options.seed)

    figure = Figure(figsize=(9, 4.2), layout="constrained")
    curve_axes, puzzle_axes = figure.subplots(1, 2)
    curve_axes.plot(list(curve), [100 * share for share in curve.values()], marker="o")
    curve_axes.set(
        xlabel="step", ylabel="unseen digits read rightly (%)", ylim=(0, 100), title="Learning with no labels"
    )
    solve_from_pictures(network, unseen, puzzle_axes, options.seed + 1)
    figure.savefig(options.output)
    print(f"The picture is in {options.output}.")


if __name__ == "__main__":
    main()
