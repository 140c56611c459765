"""Whether a stored result is the finished result of a scan."""

import json
from collections.abc import Mapping

from jaxhost.spec.scan import Scan


def why_not_finished(stored: Mapping[str, object], scan: Scan) -> str | None:
    """None if the result with these root attributes is the scan's. Otherwise a sentence."""
    if stored.get("scan") != json.dumps(scan.document, ensure_ascii=False):
        return "It holds another scan."
    return why_another_map(stored, scan)


def why_another_map(stored: Mapping[str, object], scan: Scan) -> str | None:
    """None if the result was computed from the scan's map. Otherwise a sentence."""
    if stored.get("model_id") != scan.map.fingerprint:
        return "It was computed from another map."
    return None
