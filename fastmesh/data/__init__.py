"""Data sets: reading them from files, and encoding them as light."""
