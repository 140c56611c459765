"""Basins of attraction: which of many orbits share an attractor."""
