"""Measure speed and accuracy, beside peers. The same as `pgm-torch benchmark`."""

from pgm_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main(command="benchmark"))
