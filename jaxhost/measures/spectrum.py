"""All Lyapunov exponents, and the Kaplan-Yorke dimension."""

import numpy as np

from jaxhost.dynamics.orbits.spectrum import kaplan_yorke, spectrum
from jaxhost.measures import attractor
from jaxhost.measures.tile import Tile, schedule_of
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Field


def fields(scan: Scan) -> list[Field]:
    return [
        Field(
            "lyapunov_spectrum", "Lyapunov exponent", dimensions={"exponent": scan.map.dimension}
        ),
        Field("kaplan_yorke", "Kaplan-Yorke dimension"),
    ]


def work(scan: Scan) -> int:
    return attractor.work(scan) * scan.map.dimension


def compute(tile: Tile) -> dict[str, np.ndarray]:
    exponents = spectrum(
        tile.driver, tile.scan.map, schedule_of(tile.scan), tile.fate(), tile.parameters
    )
    return {
        "lyapunov_spectrum": exponents,
        "kaplan_yorke": kaplan_yorke(exponents, tile.fate(), tile.scan.run["steps"]),
    }
