"""The README's example, and the manual's links and list of names."""

import re

import pytest

import oedfenics as oed
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_example_runs_and_its_bound_holds():
    (code,) = re.findall(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)
    names = {}
    exec(code, names)
    design, posterior = names["design"], names["posterior"]
    assert len(design.selected) == 5
    assert design.value == pytest.approx(posterior.logdet)
    assert design.bound >= names["problem"].logdet([1, 0, 0] * 5 + [0])


@pytest.mark.serial
def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for link in re.findall(r'(?:\]\(|src=")(?!http)([^)"\s]+)[)"]', page.read_text("utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            text = target.read_text("utf-8") if anchor and target.is_file() else ""
            headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append((page.name, link))
    assert not broken


@pytest.mark.serial
def test_every_exported_name_loads_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in oed.__all__:
        assert getattr(oed, name).__doc__
        assert re.search(rf"`{name}\b|## {name}\n", reference), name
