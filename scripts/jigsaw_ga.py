"""Solve a jigsaw by the genetic algorithm. The same as `pgm-torch jigsaw ga`."""

from pgm_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main(command="jigsaw ga"))
