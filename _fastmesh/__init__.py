"""What `fastmesh` and `fdfd` both need. It is private, holds no photonics and imports no Numba."""
