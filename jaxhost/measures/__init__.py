"""What can be measured. A measure is a module with these functions:

- `fields(scan)`: the datasets that it adds, or an `InputError` if it does not suit the scan;
- `work(scan)`: roughly how many steps of the map one cell costs, to size the tiles;
- `compute(tile)`: an array for each field, with the cells along its last axis.

A measure of the whole grid, not of each cell, has `columns(scan)` and `tabulate(scan, driver)`.
"""

from importlib import import_module
from types import ModuleType


def measure(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}")
