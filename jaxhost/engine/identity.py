"""Whether a stored result is the finished result of a scan.

Hashes do not decide that alone, since they change between versions. The stored scan is checked
again, so that it gains today's defaults, and the map is rebuilt as its version built it.
"""

import hashlib
import json
import math
import re
from collections.abc import Mapping

import numpy as np

from jaxhost.algebra.map import Map
from jaxhost.algebra.operations import Op
from jaxhost.errors import InputError
from jaxhost.measures import validate
from jaxhost.models import first_release
from jaxhost.models.model import Model, ModelMap
from jaxhost.spec.models import is_python
from jaxhost.spec.scan import Scan

Attributes = Mapping[str, object]

_LOCATED_TO = 1e-9  # two searches for one bifurcation agree to this share of its value
# Two forms of a map are compared along this many of the scan's own orbits, for this long.
_CELLS, _STEPS = 512, 500
_DIFFERS = 1e-6  # of the largest value on the orbit so far: well above rounding
_ESCAPED = 1e100


def identifiers(scan: Scan) -> dict[str, str]:
    """The root attributes that name a scan. Unfinished pieces are matched by `scan_id`."""
    document, order = json.dumps(scan.document, ensure_ascii=False), " ".join(scan.model.parameters)
    # The graph knows a name only by its place, and the document does not list a function's order.
    places = f"{scan.model.states} {order}" if is_python(scan.model_entry) else ""
    return {
        "scan": document,
        "scan_id": hashlib.sha256((document + scan.map.fingerprint + places).encode()).hexdigest(),
        "model_id": scan.map.fingerprint,
        "parameter_order": order,
    }


def why_not_finished(stored: Attributes, scan: Scan) -> str | None:
    """None if the result with these root attributes is the scan's. Otherwise a sentence."""
    return (
        _why_another_scan(stored, scan)
        or why_another_map(stored, scan)
        or _why_rotation_is_wrong(stored, scan)
    )


def why_another_map(stored: Attributes, scan: Scan) -> str | None:
    """None if the result was computed from the scan's map. Otherwise a sentence."""
    another = "It was computed from another map."
    if not _has_same_places(stored, scan.model):
        return another
    if stored.get("jaxhost_version") != first_release.VERSION:
        return None if stored.get("model_id") == scan.map.fingerprint else another
    then, fault = first_release.as_released(_model_of(scan))
    is_same = then is not None and stored.get("model_id") == then.fingerprint
    if then is not None and is_same and not fault and _departs(then, scan):
        fault = "ran a form of this map that gives other values on this scan's orbits"
    if fault and (is_same or then is None):
        return f"Version {first_release.VERSION} {fault}, so its values may be wrong."
    return None if is_same else another


def _model_of(scan: Scan) -> Model:
    return scan.map.model if isinstance(scan.map, ModelMap) else scan.model


def _why_another_scan(stored: Attributes, scan: Scan) -> str | None:
    ours = json.loads(json.dumps(scan.document))
    try:
        theirs = json.loads(str(stored.get("scan")))
    except ValueError:
        theirs = None
    if not isinstance(theirs, dict):
        return "Its description of its scan is damaged."
    if json.dumps(theirs) == json.dumps(ours):
        return None
    entry = theirs.get("model")
    if (is_python(entry) or is_python(scan.model_entry)) and entry != scan.model_entry:
        return "Its scan has another model."
    try:  # the stored entry is never loaded, since a result must not run code
        again = validate(theirs | {"model": _model_of(scan)} if is_python(entry) else theirs)
    except InputError:
        return "It holds another scan."
    theirs = json.loads(json.dumps(again.document)) | ({"model": entry} if is_python(entry) else {})
    for name in scan.sought:
        value = theirs["parameters"].get(name)
        if type(value) is float and math.isclose(
            value, ours["parameters"][name], rel_tol=_LOCATED_TO
        ):
            theirs["parameters"][name] = ours["parameters"][name]
    if key := _first_difference(theirs, ours):
        return f"Its scan has another {key}."
    return None if list(again.axes) == list(scan.axes) else "Its axes are in another order."


def _first_difference(theirs: Mapping[str, object], ours: Mapping[str, object]) -> str | None:
    for key in {**ours, **theirs}:
        a, b = theirs.get(key), ours.get(key)
        if a != b:
            inner = _first_difference(a, b) if isinstance(a, dict) and isinstance(b, dict) else None
            return f"{key}.{inner}" if inner else key if key in ours else "setting"
    return None


def _has_same_places(stored: Attributes, model: Model) -> bool:
    """f(x, a, b) = a*x + b and f(x, b, a) = b*x + a have one graph."""
    if stored.get("states") != " ".join(model.states):
        return False
    if "parameter_order" in stored:
        return stored["parameter_order"] == " ".join(model.parameters)

    def in_signature(source: object) -> list[str]:
        start = re.search(r"\b(def|lambda)\b", str(source))
        words = re.findall(r"\w+", str(source)[start.end() :]) if start else []
        return list(dict.fromkeys(word for word in words if word in model.parameters))

    then, now = in_signature(stored.get("source")), in_signature(model.source)
    return then == now or sorted(then) != sorted(now)


def _departs(then: Map, scan: Scan) -> bool:
    """Whether the earlier form is seen to give another next state. Agreement proves nothing."""
    if then == scan.map or Op.CALL in then.operations:
        return False
    random = np.random.default_rng(0)
    swept = {name: random.choice(axis.values, _CELLS) for name, axis in scan.axes.items()}
    point, parameters = scan.columns(swept, _CELLS if swept else 1)
    scale = np.abs(point)
    with np.errstate(all="ignore"):
        for _ in range(min(scan.run.transient + scan.run.steps, _STEPS)):
            earlier, point = then.image(point, parameters), scan.map.image(point, parameters)
            scale = np.maximum(scale, np.abs(point))
            if scan.map.positive:
                scale[:, (point < 0).any(0)] = np.inf
            is_going = (scale < _ESCAPED).all(0)
            if (is_going & ~(np.abs(earlier - point) <= _DIFFERS * scale)).any():
                return True
    return False


def _why_rotation_is_wrong(stored: Attributes, scan: Scan) -> str | None:
    if stored.get("jaxhost_version") != first_release.VERSION or "rotation" not in scan.run.measure:
        return None
    map = scan.map
    was_known = map.dimension == 1 and map.outputs[0].op is Op.MOD and not _model_of(scan).function
    if map.circles and not was_known:
        return (
            f"Version {first_release.VERSION} did not see that a state of this map wraps, so its "
            "rotation numbers are wrong."
        )
    return None
