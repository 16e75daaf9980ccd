"""Timing fairly on a noisy machine, and telling whether one version is slower than another."""
