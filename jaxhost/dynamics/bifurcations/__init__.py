"""Bifurcations of equilibria and cycles: points along one parameter, curves over two."""
