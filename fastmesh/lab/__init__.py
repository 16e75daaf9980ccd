"""Chips as laboratories have them: drives in, output powers out, and a twin fitted to both."""
