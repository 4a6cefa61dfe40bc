"""Repeat Tybon's comparison. The same as `pgm-torch jigsaw compare`."""

from pgm_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main(command="jigsaw compare"))
