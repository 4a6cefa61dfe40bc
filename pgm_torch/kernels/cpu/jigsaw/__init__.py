"""What is sequential in assembling a jigsaw."""
