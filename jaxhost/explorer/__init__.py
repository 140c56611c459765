"""Explore a result by pointing at it. Unlike `plot`, this computes, so it imports JAX."""
