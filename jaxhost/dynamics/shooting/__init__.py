"""The one solver for orbits that close. An equilibrium has one segment, and a season is one."""
