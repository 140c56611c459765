"""The result file: its layout, the pieces that make it up, and reading it. Never imports JAX."""
