"""The training loop. `front` calls `epochs`, which calls `objective`, which calls `chain`."""

from .front import fit as fit  # pickles name it here
