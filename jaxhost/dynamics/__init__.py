"""The mathematics of maps: orbits, cycles, equilibria and bifurcations. No input or output."""
