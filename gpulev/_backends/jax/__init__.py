"""The JAX backend: plain XLA operations, with no host callbacks."""
