"""The manual's code runs, its links lead somewhere, and it names everything public."""

import re
import shlex
import shutil
from importlib.util import find_spec
from pathlib import Path

import matplotlib
import pytest

import ocp_ext as ox
from ocp_ext.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def snippets(page, language="python"):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def runnable(text):
    """The Python blocks, without those under `<!-- needs: NAME, ... -->` that lack a NAME.

    A name is that of a module or of a program.
    """
    blocks = re.findall(
        r"^(?:<!-- needs: ([^\n]*?) -->\n+)?```python\n(.*?)^```", text, re.M | re.S
    )
    return [
        code
        for needs, code in blocks
        if all(find_spec(name) or shutil.which(name) for name in re.findall(r"\w+", needs))
    ]


def test_only_a_block_that_lacks_what_it_needs_is_skipped():
    text = "```python\na\n```\n<!-- needs: numpy, not_installed -->\n```python\nb\n```\n"
    assert runnable(text + "<!-- needs: numpy -->\n\n```python\nc\n```\n") == ["a\n", "c\n"]


@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(runnable(page.read_text(encoding="utf-8")), 1):
        exec(compile(code, f"{page.name}, snippet {number}", "exec"), namespace)
    results = [value for value in namespace.values() if isinstance(value, ox.Solution)]
    assert not results or any(solution.success for solution in results)


def test_the_commands_run(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "command-line.md"
    [cycle] = snippets(page, "text")
    Path("trip.csv").write_text(cycle)
    Path("log.csv").write_text(cycle.replace("time,speed,torque", "Zeit,n_eng,M_dem"))
    for line in "".join(snippets(page, "sh")).splitlines():
        program, *arguments = shlex.split(line)
        assert (program, main(arguments)) == ("ocp-ext", 0), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_code_is_in_a_language_that_these_tests_skip(page):
    languages = set(re.findall(r"^```(\w+)", page.read_text(encoding="utf-8"), re.M))
    assert languages <= {"python", "sh", "text", "toml"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [p.name for p in PAGES[1:] if p.relative_to(ROOT).as_posix() not in readme] == []


def test_the_api_page_has_every_public_name():
    api = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in ox.__all__ if not re.search(rf"`{name}\b", api)] == []
