"""One walk over a list of shifters, couplers and losses, for all that the others cannot do."""
