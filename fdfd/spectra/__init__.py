"""S-matrices at many wavelengths."""
