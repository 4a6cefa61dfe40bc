"""Results as text, plots and pictures. Nothing here opens a file."""
