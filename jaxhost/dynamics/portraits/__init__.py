"""The skeleton of a planar phase portrait."""
