"""Chips, real or simulated, and the gradients that are measured on them."""
