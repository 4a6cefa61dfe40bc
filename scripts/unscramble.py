"""Restore a scrambled picture. The same as `pgm-torch jigsaw unscramble`."""

from pgm_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main(command="jigsaw unscramble"))
