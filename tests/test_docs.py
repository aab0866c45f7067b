"""Every example in the docs runs. A TOML fragment is added to its page's first whole model."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from conftest import ROOT

import kermack as km

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def merged(base, fragment):
    return base | {
        key: base.get(key, {}) | value if isinstance(value, dict) else value
        for key, value in fragment.items()
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, command, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    base, names = None, {}
    for kind, text in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if named := re.match(r"# (\S+\.(?:toml|csv))\n", text):
            Path(named[1]).write_text(text[named.end() :], "utf-8")
        if kind == "toml":
            base = base or tomllib.loads(text)
            model = km.load(named[1]) if named else km.Model(**merged(base, tomllib.loads(text)))
            assert not model.simulate().warnings
        elif kind == "python":
            exec(text, names)
        elif kind == "sh":
            for arguments in re.findall(r"(?:^|/)kermack (.*)", text, re.M):
                ran = command(*shlex.split(arguments, comments=True))
                assert ran.status == 0, ran.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert heading in [text.lower().replace(" ", "-") for text in headings]


def test_the_validation_page_is_current():
    made = subprocess.run(
        [sys.executable, "-X", "utf8", "-m", "validation"],
        cwd=ROOT,
        capture_output=True,
        check=True,
    )
    assert made.stdout.decode() == (ROOT / "docs/validation.md").read_text("utf-8")
