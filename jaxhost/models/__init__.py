"""What a map is: the catalogue, Python functions, typed equations, and their common graph."""
