"""Open every page of a built book, and a result's report, in Chromium, and say what a reader finds
broken."""

from __future__ import annotations

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

from playwright.sync_api import Page, Route, sync_playwright
from playwright.sync_api import TimeoutError as BrowserTimeout

import edsdp

# The widths of the window, in pixels.
DESKTOP = 1280
PHONE = 390

# MathJax shows a syntax error as merror, and an undefined macro as red text.
_FAULTS = r"""() => {
    const all = selector => [...document.querySelectorAll(selector)];
    const prose = (document.querySelector("article") ?? document.body).cloneNode(true);
    prose.querySelectorAll("pre, code, script, .math, .sig").forEach(element => element.remove());
    const looksLikeTex = /\$\$.{0,30}|\$\S[^$\n]*[_^{][^$\n]*\S\$|\\[a-zA-Z]{2,}\{.{0,30}/g;
    const tex = prose.textContent.match(looksLikeTex);
    return [
        ...all(".math").filter(e => !e.querySelector("mjx-container")).map(e => e.textContent),
        ...all('merror, mtext[mathcolor="red"]').map(e => e.textContent),
        ...(tex ?? []),
    ].map(text => `unrendered maths: ${text.trim()}`).concat(
        all("img").filter(e => !e.naturalWidth).map(e => `broken image: ${e.getAttribute("src")}`),
        all(".output.stderr, .output.traceback")
            .map(e => `error output: ${e.textContent.slice(0, 200)}`),
    );
}"""


def find_chromium() -> str | None:
    """The browser that CHROMIUM names, or else one on the PATH."""
    names = filter(
        None, (os.environ.get("CHROMIUM"), "google-chrome", "chromium", "chromium-browser")
    )
    return next(filter(None, map(shutil.which, names)), None)


def _resize(page: Page, width: int) -> None:
    """Give the page a window of this width."""
    page.set_viewport_size({"width": width, "height": 900})


def _check_controls(page: Page, folder: Path) -> list[str]:
    """The search must find the first page by a word of its title. A phone's menu must open."""
    problems = []
    page.goto((folder / "index.html").as_uri())
    word = max(page.locator("article h1").first.inner_text().strip("#\n").split(), key=len)
    try:
        page.locator("button.primary-toggle:visible").first.click()
        page.wait_for_function(
            "document.querySelector('.bd-sidenav').getBoundingClientRect().left >= 0"
        )
    except BrowserTimeout:
        problems.append("the menu does not open on a phone")
    page.goto(f"{(folder / 'search.html').as_uri()}?q={word}")
    try:
        page.locator("#search-results li a").first.wait_for()
    except BrowserTimeout:
        problems.append(f"a search for {word} finds nothing")
    return problems


def check(folder: Path, chromium: str) -> list[str]:
    """The problems of the pages in `folder`. A request to the network is one, and is stopped."""
    files = [
        file
        for file in sorted(folder.rglob("*.html"))
        if file.relative_to(folder).parts[0][0] != "_"
    ]
    if not files:
        return [f"{folder} has no pages. Run make book first."]
    found: list[str] = []
    problems: list[str] = []
    anchors: dict[Path, set[str]] = {}
    links: dict[Path, set[str]] = {}

    def stop(route: Route) -> None:
        """Note a request to the network, and do not send it."""
        found.append(f"request to the network: {route.request.url}")
        route.abort()

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        page = browser.new_page()
        page.route(lambda url: not url.startswith(("file:", "data:", "blob:")), stop)
        page.on("pageerror", lambda error: found.append(f"script error: {error.message}"))
        page.on("requestfailed", lambda request: found.append(f"did not load: {request.url}"))
        for file in files:
            _resize(page, DESKTOP)
            page.goto(file.as_uri())
            page.evaluate(
                "async () => "
                "{ await window.MathJax?.startup?.promise; await document.fonts.ready; }"
            )
            found += page.evaluate(_FAULTS)
            anchors[file] = set(
                page.evaluate("[...document.querySelectorAll('[id]')].map(e => e.id)")
            )
            links[file] = set(page.evaluate("[...document.links].map(e => e.href)"))
            _resize(page, PHONE)
            if page.evaluate("document.documentElement.scrollWidth") > PHONE:
                found.append("wider than a phone")
            problems += [
                f"{file.relative_to(folder)}: {problem}" for problem in dict.fromkeys(found)
            ]
            found.clear()
        if (folder / "search.html").exists():
            problems += _check_controls(page, folder)
            problems += [f"search.html: {problem}" for problem in found if "network" in problem]
        browser.close()

    for file, targets in links.items():
        for link in map(urlsplit, sorted(targets)):
            target = Path(url2pathname(link.path))
            anchor = unquote(link.fragment)
            whole = target.exists() and (not anchor or anchor in anchors.get(target, {anchor}))
            if link.scheme == "file" and not (whole and target.is_relative_to(folder)):
                problems.append(f"{file.relative_to(folder)}: broken link: {link.geturl()}")
    return problems


def check_report(chromium: str) -> list[str]:
    """The problems of the study's report, alone in its folder so that it leans on no file."""
    with tempfile.TemporaryDirectory() as folder:
        edsdp.solve(edsdp.load_scenario("ieee13-study")).report(folder)
        return check(Path(folder).resolve(), chromium)


def main() -> int:
    """Check the book that the command line names. The exit code is 1 if there is a problem."""
    parser = argparse.ArgumentParser(prog="python -m book.tools.check_pages", description=__doc__)
    parser.add_argument("folder", type=Path, help="the built book, such as _build/html")
    folder = parser.parse_args().folder.resolve()
    chromium = find_chromium()
    problems = ["Install Chromium, or set CHROMIUM to its path."]
    if chromium:
        problems = check(folder, chromium) + check_report(chromium)
    print("\n".join(problems) or f"Every page in {folder} is whole, and so is the study's report.")
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
