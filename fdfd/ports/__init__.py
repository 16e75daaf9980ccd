"""Modes in and out of a grid."""

from .lines import Port as Port  # pickles name it here
