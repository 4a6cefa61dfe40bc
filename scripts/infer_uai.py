"""Inference on a UAI model. The same as `pgm-torch uai`."""

from pgm_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main(command="uai"))
