"""The Python snippets of each page run in order, and its links lead somewhere."""

import pkgutil
import re

import pytest
from support import ROOT, run_program

import fastmesh

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPETS = {
    page: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if SNIPPETS[page]], ids=lambda page: page.name
)
@pytest.mark.slow
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_program("\n".join(SNIPPETS[page]), page.name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], anchor


def test_the_readme_leads_to_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text("utf-8") for page in PAGES[2:])


def test_the_citation_is_of_this_version():
    assert f"\nversion: {fastmesh.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_papers_page_names_real_functions_and_tests():
    text = (ROOT / "docs/paper.md").read_text("utf-8")
    tests, names = (
        re.findall(r"\[`(test_\w+)`\]\(\.\./(.*?)\)", text),
        re.findall(r"`((?:fastmesh|fdfd)\.[\w.]+)`", text),
    )
    assert min(len(tests), len(names)) > 20
    for test, file in tests:
        assert f"def {test}(" in (ROOT / file).read_text("utf-8")
    assert all(callable(pkgutil.resolve_name(name)) for name in names)
