"""Solve a jigsaw by belief propagation. The same as `pgm-torch jigsaw bp`."""

from pgm_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main(command="jigsaw bp"))
