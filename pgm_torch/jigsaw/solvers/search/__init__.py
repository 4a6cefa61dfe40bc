"""Tybon's methods, with the constraints, holes and budget that only they use."""
