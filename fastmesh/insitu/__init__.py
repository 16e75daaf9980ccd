"""Gradients that a chip measures itself."""
