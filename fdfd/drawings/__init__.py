"""From a user's GDS drawing to a simulation."""
