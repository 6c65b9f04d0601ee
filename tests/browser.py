"""Headless Chromium, which fails a test if a page has an error, runs a user's text, or asks an outside address."""

import pytest
from playwright.sync_api import expect, sync_playwright

from installing import require

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]
expect.set_options(timeout=30_000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=require("chromium"), args=QUIET)
        page = browser.new_page()
        problems = []
        urls = []
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: urls.append(request.url))
        yield page
        assert not problems and page.evaluate("window.ran") is None and page.locator("img").count() == 0
        assert all(url.startswith(("file:", "data:", "http://127.0.0.1:")) for url in urls)
        browser.close()


def overflow(page):
    """Describes what is cut off, is wider than the screen, or has a short word split over lines."""
    return page.evaluate("""() => {
        const found = [...document.querySelectorAll('body *')]
            .filter(one => one.checkVisibility() && !one.closest('svg, select, input, pre'))
            .filter(one => one.getBoundingClientRect().right > innerWidth + 1
                || (getComputedStyle(one).overflowX != 'visible' && one.scrollWidth > one.clientWidth + 1))
            .map(one => one.outerHTML.slice(0, 80));
        const [texts, range] = [document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), new Range()];
        while (texts.nextNode()) for (const word of texts.currentNode.data.matchAll(/(?<!\\S)[\\w.]{2,12}(?!\\S)/g)) {
            range.setStart(texts.currentNode, word.index);
            range.setEnd(texts.currentNode, word.index + word[0].length);
            const isCode = texts.currentNode.parentElement.closest('pre');
            if (range.getClientRects().length > 1 && !isCode) found.push(word[0]);
        }
        return found;
    }""")
