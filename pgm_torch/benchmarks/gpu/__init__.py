"""What can be known of the GPU paths without a GPU."""
