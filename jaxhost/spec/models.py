"""The `model` entry of a scan: a catalogue name, equations, a file's function, or an object."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from jaxhost.errors import InputError, quoted
from jaxhost.models.delays import MAX_STATES
from jaxhost.models.functions import from_function, load_function, marks_of
from jaxhost.models.model import Model, Parameter
from jaxhost.spec import environment, values
from jaxhost.spec.scan import ModelEntry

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
    supplied = [*model.environment.symbols, *model.delays]
    for name in supplied:
        if name in (*model.states, *model.parameters, *parameters) or supplied.count(name) > 1:
            raise InputError(
                f"model: {name} names the time, a draw or a delay, so it can be nothing else, "
                "and takes no value under [parameters] or [start]. Remove or rename one."
            )
    return model, described


def is_python(described: object) -> bool:
    """Whether the entry stands for code, which a result alone must never run."""
    return isinstance(described, str) and ":" in described


def lacks(entry: object, name: str) -> bool:
    """Whether the entry is typed equations in which the name does not occur."""
    equations = entry.get("equations") if isinstance(entry, Mapping) else None
    if not isinstance(equations, Mapping):
        return False
    text = unicodedata.normalize("NFKC", " ".join(map(str, equations.values())))
    return not re.search(rf"(?<![^\W\d]){name}(?!\w)", text)


def _model(
    entry: object, parameters: Sequence[str], started: Sequence[str], folder: Path
) -> tuple[Model, ModelEntry]:
    if isinstance(entry, Mapping):
        keys = ("equations", "positive", *environment.KEYS)
        return _typed(values.table(entry, "model", keys), parameters)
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
    model = found if isinstance(found, Model) else _of_function(found, started)
    return model, entry.strip() if isinstance(entry, str) else f"<python>:{model.name}"


def _of_function(function: Callable[..., object], started: Sequence[str]) -> Model:
    marks = marks_of(function)
    delays = values.table({} if marks.delays is None else marks.delays, "model.delays")
    for name, text in delays.items():
        if not isinstance(text, str):
            raise InputError(
                f"model.delays: {quoted(name)} needs text, as in "
                'delays={"before": "x[t-2]"}, where before is an argument of the function.'
            )
    return from_function(function, started, environment.read(marks._asdict()), delays)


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
    model = Model(
        name="typed equations",
        states=tuple(equations),
        parameters=scanned,
        positive=positive,
        equations=equations,
        environment=environment.read(entry),
    )
    return model, {"positive": positive, **model.environment.document, "equations": equations}
