"""Every example in the manual runs."""

import re
import shlex
import textwrap

import pytest
from support import ROOT, command

import jaxhost

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RUNNABLE = [
    page for page in PAGES if re.search("```(python|toml)\n", page.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, text in re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.S):
        if language == "python":
            exec(textwrap.dedent(text), {"__name__": "example"})
        elif language == "toml":
            (tmp_path / "point.toml").write_text(text, encoding="utf-8")
            assert jaxhost.run("point.toml").lyapunov.notnull().all()
        elif page.name == "tutorial.md":
            for line in text.splitlines():
                done = command(*shlex.split(line)[1:])
                assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
