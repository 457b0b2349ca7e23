import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    """Opens a page that may ask for nothing but itself, and fails the test on any error in its console."""
    page, errors = browser.new_page(), []
    page.on("console", lambda message: message.type in ("error", "warning") and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error))

    def visit(url):
        page.route(
            lambda asked: not asked.startswith(url), lambda route: (errors.append(route.request.url), route.abort())
        )
        page.goto(url)
        page.wait_for_selector("body[data-ready]", timeout=60_000)
        return page

    yield visit
    page.close()
    assert errors == []
