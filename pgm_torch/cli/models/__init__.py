"""The commands that run inference on a model file."""
