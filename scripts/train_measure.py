"""Fit the learned measure to your own pictures. The same as `pgm-torch jigsaw train`."""

from pgm_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main(command="jigsaw train"))
