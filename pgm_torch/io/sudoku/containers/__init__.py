"""Files with a structure of their own: arrays, JSON and XML."""
