"""The equations, in pure JAX: one family a file."""
