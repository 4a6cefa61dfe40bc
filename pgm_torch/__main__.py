"""`python -m pgm_torch`, which is the form that torchrun launches."""

from pgm_torch.cli import main

raise SystemExit(main())
