"""Each form of file yields tables, and leaves the roles of their columns to `fields`."""
