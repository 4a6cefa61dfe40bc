import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_examples_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    """A page's examples run in order. A comment after `print(...)` is its output."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(code, {})
    expected = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert expected and capsys.readouterr().out.splitlines() == expected


def test_documented_commands_parse():
    from pgm_torch.cli.commands import parse

    lines = [
        line.split("  #")[0].split() for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()
    ]
    scripts = [words for words in lines if words[0] == "python" and words[1].startswith("scripts/")]
    for _, script, *arguments in scripts:
        if script != "scripts/learn_sudoku_digits.py":  # A tutorial, which has its own test.
            assert parse(arguments, re.search(r'command="(.*)"', (ROOT / script).read_text())[1]).command
    for words in lines:
        assert words[0] != "pgm-torch" or parse(words[1:], None).command
    assert len(scripts) > 10


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert target.startswith("https://") or (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_papers_page_names_modules_that_exist():
    modules = re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / "docs" / "papers.md").read_text())
    assert modules and [name for name in modules if not (ROOT / "pgm_torch" / name).exists()] == []


def test_the_readmes_network_is_in_the_project(run):
    command, intervention = re.findall(r"^pgm-torch (infer [^#\n]*)", (ROOT / "README.md").read_text(), re.MULTILINE)
    name, path, *flags = command.split()
    done = run(name, ROOT / path, *flags, "--json")
    assert done.summary()["posteriors"]["overslept"]["yes"] == pytest.approx(0.351, abs=0.001)
    name, path, *flags = intervention.split()
    assert "strike=no  traffic=light" in run(name, ROOT / path, *flags).out


def test_links_to_sections_lead_to_a_heading():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)\)", page.read_text()):
            headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert anchor in anchors, f"{page.name}: {target}#{anchor}"
