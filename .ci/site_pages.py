"""MkDocs hooks that add the pages which docs/ does not hold.

They are the README as the home page, a reference page for each public name, and a page for each
source file that the manual links to. The README's links give the order of the manual.
"""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parent.parent
PUBLIC_MODULES = ("ocp_ext", "ocp_ext.pyomo", "ocp_ext.plugins", "ocp_ext.conformance")

# The classes of these modules are not for users, even where a public method returns one.
_INTERNAL = (
    "ocp_ext.nlp.",
    "ocp_ext.hessian.",
    "ocp_ext.solution.checked_result.",
    "ocp_ext.solution.context.",
)
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+(?=[)#])")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the generated pages, and set the navigation."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    manual = [file.src_uri for file in files.documentation_pages()]
    # The README's table of pages comes last, so a page's last mention gives its place.
    manual.sort(key=lambda uri: readme.rfind(f"docs/{uri}") % (len(readme) + 1))
    files.append(File.generated(config, "index.md", content=readme))

    for path in {path for file in files.documentation_pages() for path in _linked_sources(file)}:
        code = (ROOT / path).read_text(encoding="utf-8")
        content = f"# {path}\n\n````{Path(path).suffix[1:]}\n{code}````\n"
        hidden = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, _site_uri(path), content=content, inclusion=hidden))

    reference = []
    for section, paths in _public_names().items():
        pages = []
        for path in paths:
            name = path.rpartition(".")[2]
            # Some file systems cannot tell Sweep.md from sweep.md.
            uri = f"reference/{path}{'-class' if name[0].isupper() else ''}.md"
            files.append(File.generated(config, uri, content=f"::: {path}\n"))
            pages.append({name: uri})
        reference.append({section: pages})
    config.nav = [{"Home": "index.md"}, *manual, {"API reference": reference}]
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point each link, which was written for the repository, at its place in the site."""
    if page.file.src_uri.startswith(("source/", "reference/")):
        return markdown

    def moved(link: re.Match[str]) -> str:
        path = _repository_path(page.file, link[0])
        if not (ROOT / path).is_file():
            return link[0]  # MkDocs reports it, unless it is code that looks like a link
        return posixpath.relpath(_site_uri(path), posixpath.dirname(page.file.src_uri) or ".")

    return _LINK.sub(moved, markdown)


def _repository_path(file: File, link: str) -> str:
    folder = "" if file.src_uri == "index.md" else f"docs/{posixpath.dirname(file.src_uri)}"
    return posixpath.normpath(posixpath.join(folder, link))


def _site_uri(path: str) -> str:
    if path == "README.md":
        return "index.md"
    return path.removeprefix("docs/") if path.startswith("docs/") else f"source/{path}.md"


def _linked_sources(file: File) -> Iterator[str]:
    for link in _LINK.findall(file.content_string):
        path = _repository_path(file, link)
        if _site_uri(path).startswith("source/") and (ROOT / path).is_file():
            yield path


def _public_names() -> dict[str, list[str]]:
    """Return the exported names of each module, and the other classes that they give back."""
    package = griffe.load("ocp_ext", search_paths=[ROOT])
    objects = package.modules_collection
    sections = {
        module: sorted((f"{module}.{name}" for name in objects[module].exports), key=str.lower)
        for module in PUBLIC_MODULES
    }
    for paths in sections.values():
        # The function solve hides the module of that name, in which it is defined.
        paths[:] = [f"{p}.{objects[p].name}" if objects[p].is_module else p for p in paths]
    waiting = [objects[path] for paths in sections.values() for path in paths]
    seen = {item.canonical_path for item in waiting}
    results = []
    while waiting:
        for path in set(_returned_classes(waiting.pop())) - seen:
            seen.add(path)
            if objects[path].is_class and not path.startswith(_INTERNAL):
                results.append(path)
                waiting.append(objects[path])
    return {**sections, "Results": sorted(results, key=lambda path: path.rpartition(".")[2])}


def _returned_classes(item: griffe.Object | griffe.Alias) -> Iterator[str]:
    """Yield the package's own names in the return types of a function or of a class's members."""
    members = item.all_members.values() if item.is_class else [item]
    for member in members:
        if member.name.startswith("_") or member.is_class:
            continue
        annotation = member.returns if member.is_function else member.annotation
        for part in annotation.iterate(flat=True) if isinstance(annotation, griffe.Expr) else ():
            if isinstance(part, griffe.ExprName) and part.canonical_path.startswith("ocp_ext."):
                yield item.modules_collection[part.canonical_path].canonical_path
