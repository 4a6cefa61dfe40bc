import numpy as np

from pgm_torch.report.plots import convergence_plot


def test_convergence_shows_each_puzzles_best_so_far():
    solved, broken = convergence_plot({"method": np.array([[9, 4, 7, 2] * 4, [8, 0, 0, 0] + [0] * 12])}).axes
    assert broken.lines[0].get_ydata()[:5].tolist() == [8.5, 2, 2, 1, 1]
    assert solved.lines[0].get_ydata()[:3].tolist() == [0, 50, 50]
    assert [label.get_text() for label in broken.get_xticklabels()] == ["1", "2", "4", "8", "16"]
