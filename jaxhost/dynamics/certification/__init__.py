"""Proof that a box holds no equilibrium but those listed."""
