from functools import partial

import pytest
import torch

from pgm_torch import InputError, sinkhorn, sudoku
from pgm_torch.io.presets import find_preset, read_preset
from pgm_torch.sudoku import Status, api
from pgm_torch.sudoku.probabilistic import run
from tests.oracles import ANANTHAGOPAL, ANANTHAGOPAL_SOLVED, WU, grid, solves

every_method = pytest.mark.parametrize("method", ["sum-product", "max-product", "sequential", "randomized", "sinkhorn"])


def preset(name, **changes):
    return read_preset(find_preset(name)) | changes


def test_wu_table_3():
    beliefs = sudoku.solve(grid(WU), **preset("wu_sudoku", rounds=0), beliefs=True).beliefs.view(81, 9)
    table = {
        0: "12359",
        1: "359",
        2: "1359",
        4: "1459",
        5: "13459",
        7: "2456",
        12: "459",
        20: "135789",
        25: "56",
    }
    for cell, digits in table.items():
        assert beliefs[cell].tolist() == pytest.approx([(str(d) in digits) / len(digits) for d in range(1, 10)])


def test_wu_preset_solves_his_example():
    result = sudoku.solve(grid(WU), **preset("wu_sudoku"))
    assert solves(result.grids[0], grid(WU), (3, 3)) and result.rounds > 0


def test_ananthagopal_figure_24():
    result = sudoku.solve(grid(ANANTHAGOPAL), **preset("ananthagopal_sequential", rounds=1), beliefs=True)
    figure = {
        0: {3: 0.33, 6: 0.33, 7: 0.33}, 2: {3: 0.5, 6: 0.5}, 8: {4: 0.75, 6: 0.25}, 12: {6: 0.67, 8: 0.33},
        15: {5: 0.8, 6: 0.2}, 16: {5: 0.2, 6: 0.8}, 18: {6: 0.13, 8: 0.29, 9: 0.58}, 21: {4: 0.8, 6: 0.06, 8: 0.14},
    }  # fmt: skip
    for cell, row in figure.items():
        assert result.beliefs.view(81, 9)[cell].tolist() == pytest.approx(
            [row.get(d, 0) for d in range(1, 10)], abs=0.006
        )


def test_ananthagopal_figure_29():
    before = sudoku.solve(grid(ANANTHAGOPAL), **preset("ananthagopal_sinkhorn", rounds=0), beliefs=True).beliefs[0, 0]
    after = sinkhorn(before.log(), tolerance=1e-3).log_plan.exp()
    assert after[0].tolist() == pytest.approx([0, 0, 0.25, 0.25, 0, 0.25, 0.25, 0, 0], abs=0.005)
    assert after[3].tolist() == pytest.approx([0, 0, 0, 0, 1, 0, 0, 0, 0], abs=0.005)


@pytest.mark.parametrize("name", ["sequential", "randomized", "sinkhorn"])
def test_ananthagopal_presets_solve_his_example(name):
    result = sudoku.solve(grid(ANANTHAGOPAL), **preset(f"ananthagopal_{name}"))
    assert torch.equal(result.grids[0], grid(ANANTHAGOPAL_SOLVED))
    assert 1 <= result.rounds <= 10


@every_method
@pytest.mark.parametrize("box", [(2, 2), (2, 3), (3, 3), (4, 4)])
def test_solved_is_right_and_needs_no_exact_solver(method, box, device, monkeypatch):
    size = box[0] * box[1]
    puzzles = sudoku.generate(4, size)
    puzzles[:, ::2] = sudoku.solve(puzzles).grids[:, ::2]
    puzzles[3, 0, :2] = 1
    monkeypatch.setattr(api, "solve_exactly", None)
    result = sudoku.solve(puzzles, method, device, elimination="none", rounds=16, beliefs=True)
    assert result.status[3] == Status.INVALID and result.solved.any() and not result.beliefs.isnan().any()
    for solution, puzzle, solved in zip(result.grids.cpu(), puzzles, result.solved):
        assert solves(solution, puzzle, box) if solved else torch.equal(solution, puzzle)


@every_method
def test_a_puzzle_fares_the_same_in_any_batch(method):
    puzzles = sudoku.generate(6, seed=3)
    together, alone = (sudoku.solve(each, method, rounds=6, elimination="naked") for each in (puzzles, puzzles[4:]))
    assert torch.equal(together.grids[4:], alone.grids) and torch.equal(together.rounds[4:], alone.rounds)


def test_finish_and_history():
    puzzles = sudoku.generate(40)
    first = sudoku.solve(puzzles, "sequential", rounds=3, history=True)
    assert set(first.status.tolist()) == {Status.SOLVED, Status.GAVE_UP}
    assert torch.equal(first.unsatisfied[:, -1] == 0, first.solved)
    both = sudoku.solve(puzzles, "sequential", rounds=3, finish=True)
    assert torch.equal(both.grids, sudoku.solve(puzzles).grids) and torch.equal(both.finished, ~first.solved)


@pytest.mark.parametrize("method", ["sum-product", "sinkhorn"])
def test_soft_clues_overrule_a_misread_digit(method):
    puzzle = grid(ANANTHAGOPAL).long()
    soft = torch.nn.functional.one_hot(puzzle, 10)[..., 1:] + 0.001
    soft[0, 3] = torch.tensor([0, 0, 0, 0, 0.4, 0, 0, 0, 0.6])  # A 5 that looks more like the 9 beside it.
    assert torch.equal(sudoku.solve(soft[None], method).grids[0], grid(ANANTHAGOPAL_SOLVED))
    with pytest.raises(InputError, match="not negative"):
        sudoku.solve(-soft[None], method)


@pytest.mark.parametrize("method", ["sum-product", "sinkhorn"])
@pytest.mark.parametrize(("grade", "share"), [("easy", 0.97), ("intermediate", 0.9)])
def test_messages_alone_solve_the_graded_sets(method, grade, share, data):
    result = sudoku.solve(sudoku.read(data.path(f"sudoku/graded_{grade}.txt")), method, elimination="none")
    assert result.solved.float().mean() >= share and result.rounds.min() > 0


@every_method
def test_threads_and_their_chunks_change_no_answer(method, one_thread, monkeypatch):
    monkeypatch.setitem(run._BELIEFS_PER_CHUNK, "cpu", 37 * 9**3)
    solve = partial(sudoku.solve, sudoku.generate(150), method, rounds=12, elimination="none", history=True)
    torch.set_num_threads(3)
    shared = solve()
    one_thread()
    alone = solve()
    assert len(alone.rounds.unique()) > 1
    for field in ("grids", "status", "rounds", "unsatisfied"):
        assert torch.equal(getattr(shared, field), getattr(alone, field))


def test_balancing_steps_say_plainly_what_a_tolerance_of_one_does():
    puzzles = sudoku.generate(20)

    def beliefs(**options):
        return sudoku.solve(puzzles, "sinkhorn", rounds=2, elimination="none", beliefs=True, **options).beliefs

    assert torch.equal(beliefs(tolerance=1.0), beliefs(balancing_steps=5))
    assert not torch.equal(beliefs(), beliefs(balancing_steps=1))
    with pytest.raises(ValueError, match="either balancing_steps or a tolerance"):
        beliefs(balancing_steps=1, tolerance=0.01)
