"""The tables of the `bifurcations` measure, as record arrays."""

import numpy as np
from support import words

import jaxhost


def survey(model, parameters, max_period=1, **options):
    options = {"bifurcations": {"max_period": max_period}, "threads": 1} | options
    return jaxhost.scan(model, parameters, measure="bifurcations", **options)


def rows_of(result, prefix):
    columns = {
        name.removeprefix(prefix): words(column) if "flag_values" in column.attrs else column.values
        for name, column in result.data_vars.items()
        if name.startswith(prefix)
    }
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


def table(model, parameters, max_period=1, **options):
    return rows_of(survey(model, parameters, max_period, **options), "bifurcation_")


def of(rows, kind, period=None):
    return rows[(rows.kind == kind) & (period is None or rows.period == period)]
