"""Turn a user's JAX function into a checked program."""
