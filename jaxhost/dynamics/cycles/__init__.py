"""Periodic orbits, stable or not: finding them, and counting each once."""
