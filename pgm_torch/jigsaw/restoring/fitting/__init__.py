"""Fitting the weights that restore a picture, on generated cases."""
