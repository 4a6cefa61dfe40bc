"""Model files, and tables of evidence for them."""
