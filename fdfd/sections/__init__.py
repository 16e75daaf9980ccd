"""Guides seen from their end: their modes in 3D, and the 2D indices that stand for them."""
