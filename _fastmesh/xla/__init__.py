"""Running our code inside a program of JAX, through XLA's foreign function interface."""
