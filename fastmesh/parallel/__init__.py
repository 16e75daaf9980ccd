"""Running work on threads, and ending it early. No photonics."""
