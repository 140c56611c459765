"""What version 0.1.0 made of a model, to judge the results that it wrote. Nothing here is run.

Its fingerprints are rebuilt from these modules and from `graph.apply`, so none of them may change.
"""

import re
import unicodedata
from typing import NamedTuple

from jaxhost.algebra.expansion import Expansion
from jaxhost.algebra.graph import Node
from jaxhost.algebra.map import Map
from jaxhost.errors import InputError
from jaxhost.models import equations
from jaxhost.models.first_release.rewriting import rewritten
from jaxhost.models.model import Model
from jaxhost.models.spelling import PASTED_SIGNS

VERSION = "0.1.0"


class AsReleased(NamedTuple):
    map: Map | None  # None if today's parser refuses what it read
    fault: str | None  # why its results cannot be trusted, as a clause whose subject it is


def as_released(model: Model) -> AsReleased:
    if model.function:
        from jaxhost.models.first_release.tracing import traced

        outputs, fault = traced(model.scalar_function(), model.leaves)
    else:
        outputs, fault = _parsed(model)
    if not outputs:
        return AsReleased(map=None, fault=fault)
    outputs, is_proven = rewritten(outputs, len(model.parameters), model.positive)
    if not is_proven:
        fault = fault or "dropped a term of this map that is small at some points but not at all"
    return AsReleased(map=Map(outputs, model.positive), fault=fault)


def _parsed(model: Model) -> tuple[list[Node], str | None]:
    symbols = dict(zip([*model.states, *model.parameters], model.leaves))
    outputs, fault = [], None
    for name, text in model.equations.items():
        raised = re.sub("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda match: f"^({match[0]})", text)
        flat = unicodedata.normalize("NFKC", raised).translate(PASTED_SIGNS)
        misreading = f"read the equation of {name} as {flat[:200]!r}"
        try:
            outputs.append(equations.parse(flat, symbols, name)[0])
        except InputError:
            return [], misreading
        meant = equations.parse(text, symbols, name)[0]
        if meant is not outputs[-1] and not Expansion().proves_equal(meant, outputs[-1]):
            fault = fault or misreading
    return outputs, fault
