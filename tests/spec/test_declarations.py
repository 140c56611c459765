import json
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import pytest

from jaxhost.measures import MEASURES, validate
from jaxhost.spec import checking, options

FIRST_RELEASE = Path(__file__).parents[1] / "store/version_1.h5"


def test_the_document_is_that_of_the_first_release_byte_for_byte():
    with h5py.File(FIRST_RELEASE) as file:
        written = file.attrs["scan"]
    assert json.dumps(validate(json.loads(written)).document, ensure_ascii=False) == written


@dataclass(frozen=True, kw_only=True)
class Newer(options.Options):
    depth: int
    proof: bool = options.optional(False)

    @classmethod
    def read(cls, given, model):
        return cls(depth=given.get("depth", 8), proof=given.get("proof", False))


@pytest.mark.parametrize(
    ("given", "recorded"),
    [
        ({}, None),
        ({"run": {"measure": "newer"}}, {"depth": 8}),
        ({"run": {"measure": "newer"}, "newer": {"proof": True}}, {"depth": 8, "proof": True}),
    ],
)
def test_a_new_option_enters_the_document_only_when_it_is_used(given, recorded):
    measures = [*MEASURES.values(), replace(MEASURES["rotation"], name="newer", options=Newer)]
    scan = checking.checked({"model": "henon", **given}, Path(), measures)
    assert scan.document.get("newer") == recorded
    assert scan.options_of(Newer).depth == 8
