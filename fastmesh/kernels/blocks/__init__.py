"""The way for small meshes and many chips: each MZI is a 2×2 block."""
