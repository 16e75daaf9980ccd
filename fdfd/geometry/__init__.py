"""Shapes, and their permittivity maps."""
