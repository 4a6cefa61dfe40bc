"""Solve sudokus in batches. The same as `pgm-torch sudoku solve`."""

from pgm_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main(command="sudoku solve"))
