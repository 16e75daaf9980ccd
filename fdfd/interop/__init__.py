"""An S-matrix that PyTorch or JAX can differentiate. Import the submodule that you need."""
