"""From a matrix to phases."""
