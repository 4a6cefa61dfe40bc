"""One file for each family of measures, and the table of them all."""
