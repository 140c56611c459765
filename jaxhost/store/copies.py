"""Bring a result that the user has sliced, masked or transposed back to a shape that we read."""

from typing import TYPE_CHECKING

from jaxhost.errors import InputError
from jaxhost.store.layout import FURTHER
from jaxhost.store.reading import axes_of, tables_of

if TYPE_CHECKING:
    import xarray as xr


def tidied(result: "xr.Dataset") -> "xr.Dataset":
    """The grid's axes come first, and a further dimension that was sliced has length 1."""
    tables = tables_of(result)
    # `where` spreads a table over the grid, and it then means nothing.
    spread = [n for n, one in result.items() if one.ndim > 1 and not tables.isdisjoint(one.dims)]
    result = result.drop_vars(spread)
    sliced = {str(name): one.values for name, one in result.coords.items() if not one.ndim}
    restored, orders = {}, {}
    for name, one in result.data_vars.items():
        orders[name] = str(one.attrs.get(FURTHER, "")).split()
        if lost := [dimension for dimension in orders[name] if dimension in sliced]:
            restored[name] = one.variable.set_dims([*one.dims, *lost])
    if restored:
        again = {d: [sliced[d]] for one in restored.values() for d in one.dims if d in sliced}
        result = result.drop_vars(again).assign(restored).assign_coords(again)
    axes, moved = axes_of(result), {}
    for name, one in result.data_vars.items():
        order = [d for d in dict.fromkeys([*axes, *orders[name], *one.dims]) if d in one.dims]
        if order != list(one.dims):
            moved[name] = one.variable.transpose(*order)
    return _without_inherited_labels(result.assign(moved))


def _without_inherited_labels(result: "xr.Dataset") -> "xr.Dataset":
    """xarray gives `1 / result.lyapunov` the `long_name` of `lyapunov`, which would mislabel it."""
    seen, relabelled = set(), {}
    for name, one in result.data_vars.items():
        label = str(one.attrs.get("long_name", name)), one.dims
        if label in seen:
            relabelled[name] = one.assign_attrs(long_name=str(name))
        seen.add(label)
    return result.assign(relabelled)


def check_axes(result: "xr.Dataset") -> None:
    """For a figure, which must know what every dimension of the grid stands for."""
    axes, tables = axes_of(result), tables_of(result)
    for name in axes:
        if not result.sizes[name]:
            raise InputError(f"This slice of the result has no value of {name}. Take a wider one.")
    datasets = [one for one in result.data_vars.values() if tables.isdisjoint(one.dims)]
    for dimension in result.sizes.keys() - {*axes, *tables}:
        is_further = dimension in result.coords and result[dimension].dtype == "i4"
        if datasets and not is_further and all(dimension in one.dims for one in datasets):
            raise InputError(
                f"The scan has no axis named {dimension}. Give the axis its first name again, or "
                "take one value of it with result.sel."
            )
