"""Score a jigsaw method on a folder. The same as `pgm-torch jigsaw evaluate`."""

from pgm_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main(command="jigsaw evaluate"))
