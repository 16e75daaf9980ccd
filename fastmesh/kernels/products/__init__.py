"""Complex matrix products on our own vectors, so that they run on our own threads."""
