import gc
import os
import sys
import warnings

import pytest

from jaxhost import cache
from jaxhost.cli import main


@pytest.fixture
def inline(monkeypatch, capfd):
    """Run a command in this process, which is far quicker. Gives status, stdout and stderr."""
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(cache, "_activated", None)
    monkeypatch.setattr(gc, "freeze", lambda: None)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxhost", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended, warnings.catch_warnings():
            main()
        return ended.value.code, *capfd.readouterr()

    return call
