"""Equilibria: finding them, and their stability."""
