"""The way for few samples, and for amplitudes: vectors run along a column."""
