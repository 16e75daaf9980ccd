"""The way for many samples: a mesh is folded into shears, and vectors run across samples."""
