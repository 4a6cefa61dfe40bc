"""`pgm-torch check-gpu`: every kernel against the CPU, and the main jobs timed on both."""
