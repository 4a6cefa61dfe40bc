"""The jigsaw sections: the solvers, and finding grids in disguised pictures."""
