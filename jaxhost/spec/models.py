"""The `model` entry of a scan: a catalogue name, equations, a file's function, or an object."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxhost.errors import InputError, quoted
from jaxhost.models.functions import from_function, load_function
from jaxhost.models.model import Model, Parameter
from jaxhost.spec import values
from jaxhost.spec.scan import ModelEntry

MAX_STATES = 32
MAX_PARAMETERS = 500


def resolve(
    entry: object, parameters: Sequence[str], started: Sequence[str], folder: Path
) -> tuple[Model, ModelEntry]:
    """The model, and the entry as a clean scan file would have it."""
    model, described = _model(entry, parameters, started, folder)
    if len(model.states) > MAX_STATES or len(model.parameters) > MAX_PARAMETERS:
        raise InputError(
            f"model: the limits are {MAX_STATES} states and {MAX_PARAMETERS} parameters."
        )
    for name in (*model.states, *model.parameters):
        values.identifier(name, "model")
    for name in model.states:
        if name in model.parameters or model.states.count(name) > 1:
            raise InputError(f"parameters.{name}: that is already a state's name. Rename one.")
    return model, described


def is_python(described: object) -> bool:
    """Whether the entry stands for code, which a result alone must never run."""
    return isinstance(described, str) and ":" in described


def _model(
    entry: object, parameters: Sequence[str], started: Sequence[str], folder: Path
) -> tuple[Model, ModelEntry]:
    if isinstance(entry, Mapping):
        return _typed(values.table(entry, "model", ("equations", "positive")), parameters)
    if isinstance(entry, str) and not is_python(entry):
        from jaxhost.models.catalogue import lookup

        if entry.endswith(".py"):
            raise InputError(f'model: name the function too, as in "{entry}:my_map".')
        return lookup(entry), lookup(entry).name
    found = load_function(entry.strip(), folder) if isinstance(entry, str) else entry
    if not isinstance(found, Model) and not callable(found):
        raise InputError(
            'model: expected a catalogue name, "file.py:function" or equations, not '
            f"{quoted(entry)}."
        )
    model = found if isinstance(found, Model) else from_function(found, started)
    return model, entry.strip() if isinstance(entry, str) else f"<python>:{model.name}"


def _typed(entry: Mapping[str, object], parameters: Sequence[str]) -> tuple[Model, ModelEntry]:
    equations = values.table(entry.get("equations", {}), "model.equations")
    if not equations:
        raise InputError('model.equations: give one for each state, as in { x = "r*x*(1 - x)" }.')
    for name, text in equations.items():
        if not isinstance(text, str):
            raise InputError(
                f"model.equations.{values.identifier(name, 'model.equations')}: put the "
                "equation in quotes."
            )
    positive = values.flag(entry.get("positive", False), "model.positive")
    scanned = {name: Parameter() for name in parameters}
    model = Model("typed equations", tuple(equations), scanned, positive, equations=equations)
    return model, {"positive": positive, "equations": equations}
