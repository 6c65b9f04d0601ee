"""The reports and the console, in headless Chromium."""

import json
import subprocess
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from installing import require
from product import KEY
from samples import change, tastes, usage
from servers import wait_until

HOSTILE = "<script>window.ran=1</script><img src=x onerror='window.ran=1'>"


@pytest.fixture
def hostile(project):
    """The item b0, the event view and the app have markup for names."""
    events = json.loads(
        json.dumps(tastes()).replace('"b0"', json.dumps(HOSTILE)).replace('"view"', json.dumps(f"view{HOSTILE}"))
    )
    described = [
        change("$set", "b1", {"title": f"Title{HOSTILE}", HOSTILE: HOSTILE}),
        change("$set", "c0", {"title": "Teapot", "brand": "Kiln"}),
        change("$set", "c1", {"title": "Saucer", "brand": "Kiln"}),
        change("$set", "unsold", {"title": "Large teapot"}),
    ]
    variants = {HOSTILE: {"share": 0.5}, "bestsellers": {"share": 0.5, "query": {"userBias": 0}}}
    project.top["placements"] = {f"home{HOSTILE}": {"query": {"num": 2}, "variants": variants}}
    project.configure(["purchase", f"view{HOSTILE}", "cart"]).add(events + described).train()
    return project


def test_the_training_report(hostile, page):
    hostile.train()
    page.goto((hostile.current() / "report.html").as_uri())
    headings = " ".join(page.locator("h2").all_inner_texts())
    assert all(
        word in headings
        for word in ["Warnings", "by kind and day", "Overlap", "Coverage", "LLR", "stage", "previous", "correlators"]
    )
    text = page.locator("body").inner_text()
    assert (
        f"Title{HOSTILE}" in text
        and f"view{HOSTILE}" in text
        and 'there are no "cart" events' in text
        and "+0.0%" in text
    )
    assert page.locator("svg rect").count() == 2 and page.locator("script").count() == 0


@pytest.mark.parametrize("command", [["eval"], ["tune", "--grid", "lambda=1,2"]])
def test_the_evaluation_reports(hostile, page, command):
    hostile.trainer(*command, "--split", "last")
    page.goto((hostile.folder / f"{command[0]}.html").as_uri())
    text = page.locator("body").inner_text()
    assert f"only view{HOSTILE}" in text and ("lambda=2" in text) == (command[0] == "tune")
    assert page.locator(".track i").first.bounding_box()["width"] > 10


def test_the_console_builds_a_query(hostile, page):
    server = hostile.serve()
    page.goto(server.url)
    names = page.locator("#results .name")
    expect(names.first).to_have_text("a0")

    page.fill("#user", "b-user0")
    page.click("#ask")
    expect(names.first).to_have_text(HOSTILE)
    expect(page.locator("#history")).to_contain_text("Enter the access key")
    assert page.locator("#results .chip").count() == 0
    assert server.session.get(f"{server.url}/playground/users.json?user=b-user0").status_code == 401
    page.fill("#key", KEY)
    page.click("#ask")
    expect(page.locator("#history")).to_contain_text(f"Title{HOSTILE}")
    expect(page.locator("#results li").first).to_contain_text(f"view{HOSTILE} Title{HOSTILE} +")

    page.fill("#user", "")
    page.fill("#cart-item", "saucer")
    page.press("#cart-item", "Enter")
    expect(page.locator("#results li:nth-child(-n+3) .name").filter(has_text="Teapot")).to_have_count(1)
    expect(page.locator("#cart")).to_have_text("Saucer ×")
    page.fill("#item", HOSTILE)
    page.click("#add-rule")
    page.get_by_label("Property").fill(HOSTILE)
    page.get_by_label("Value").fill(HOSTILE)
    page.click("#ask")
    expect(names).to_have_text([f"Title{HOSTILE} b1"])
    require("curl")
    copied = subprocess.run(
        ["sh", "-c", page.inner_text("#curl")], capture_output=True, check=True, env=hostile.env | {"no_proxy": "*"}
    )
    assert [result["item"] for result in json.loads(copied.stdout)["itemScores"]] == ["b1"]


@pytest.mark.parametrize("width", [1280, 360])
def test_the_console_finds_items_by_title_and_fits_the_screen(hostile, page, width):
    page.set_viewport_size({"width": width, "height": 740})
    page.goto(hostile.serve(key=None).url)
    page.fill("#item", "teapot")
    page.press("#item", "Enter")
    expect(page.locator("#item-name")).to_have_text("Teapot c0")
    expect(page.locator("#item-properties")).to_contain_text("brand Kiln")
    lists = page.locator("#neighbours > div")
    expect(lists.filter(has_text="together")).to_contain_text("Saucer")
    expect(lists.filter(has_text="alike")).to_contain_text("Large teapot")

    page.fill("#item", "")
    page.fill("#user", "b-user0")
    page.click("#ask")
    expect(page.locator("#results .name").first).to_have_text(HOSTILE)
    page.locator("#results li").first.get_by_text("similar").click()
    expect(page.locator("#item-name")).to_have_text(HOSTILE)
    assert '"user"' not in page.inner_text("#curl")
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_console_shapes_an_answer(hostile, page):
    page.goto(hostile.serve(key=None).url)
    page.click("#shaping summary")
    for field, text in {
        "#pin": "Saucer",
        "#spread": "brand",
        "#spread-max": "1",
        "#new-share": "0.5",
        "#num": "20",
    }.items():
        page.fill(field, text)
    page.click("#ask")
    lines = page.locator("#results .line")
    expect(lines).to_have_count(12)
    expect(lines.nth(0)).to_contain_text("Saucer c1pinned")
    expect(lines.nth(1)).to_contain_text("Large teapot unsoldpromoted")


def test_the_console_compares_variants_and_shows_the_model_only_with_the_key(hostile, page):
    server = hostile.serve()
    server.send(usage("purchase", "someone", "a0", None))
    page.goto(server.url)
    expect(page.locator("#model")).to_have_text("Enter the access key to see this.")
    expect(page.locator("#placement")).to_be_hidden()
    page.fill("#key", KEY)
    page.press("#key", "Enter")
    for text in ["Trained ", "too few users to fit", "has accepted 1 ", 'there are no "cart" events']:
        expect(page.locator("#model")).to_contain_text(text)
    page.fill("#user", "b-user0")
    page.select_option("#placement", f"home{HOSTILE}")
    columns = page.locator("#variants > div")
    expect(columns.filter(has_text="bestsellers, for 50%").locator(".name")).to_have_text(["a0", "a1"])
    expect(columns.filter(has_text=f"{HOSTILE}, for 50%").locator(".name").first).to_have_text(HOSTILE)
    page.click("#copy")
    assert selection(page) == page.inner_text("#curl")
    server.flush()
    assert hostile.sql("SELECT * FROM impressions") == []


def selection(page):
    """Waits until some text is selected."""
    return wait_until(lambda: page.evaluate("getSelection().toString()"), "a selection")


@contextmanager
def delayed(page, url):
    """Holds the console's requests to a URL until the block ends."""
    held = []
    page.route(url, lambda route: held.append(route) if route.request.resource_type == "fetch" else route.continue_())
    yield
    # Playwright hands over requests only during one of its calls.
    wait_until(lambda: page.title() and held, "a request")
    for route in held:
        route.continue_()
    page.unroute(url)


def test_copy_takes_the_command_for_what_was_just_typed(trained, page):
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.goto(trained.serve(key=None).url)
    expect(page.locator("#results .name").first).to_have_text("a0")
    with delayed(page, "**/queries.json"):
        page.fill("#user", "b-user0")
        page.click("#copy")
    expect(page.locator("#results .name").first).to_have_text("b0")
    command = page.inner_text("#curl")
    assert "b-user0" in command and selection(page) == command
    wait_until(lambda: page.evaluate("navigator.clipboard.readText()") == command, "the clipboard")


def test_a_slow_click_that_ends_an_edit_is_not_lost(trained, page):
    page.goto(trained.serve(key=None).url)
    button = page.locator("#results li").first.get_by_text("+ cart")
    button.wait_for()
    page.fill("#user", "b-user0")
    # The server has long answered for this user when the button is released.
    button.click(delay=500)
    expect(page.locator("#cart")).to_have_text("a0 ×")


def test_the_form_is_offered_only_once_it_works(trained, page):
    url = trained.serve(key=None).url
    with delayed(page, f"{url}/"):
        page.goto(url)
        assert not page.is_visible("#form")
    page.fill("#user", "b-user0")
    page.press("#user", "Enter")
    expect(page.locator("#results .name").first).to_have_text("b0")


def test_a_refresh_of_the_model_keeps_a_selected_warning(hostile, page):
    server = hostile.serve(key=None)
    page.goto(server.url)
    page.locator("#model .warning").filter(has_text="cart").select_text()
    server.send(usage("purchase", "someone", "a0", None))
    expect(page.locator("#model")).to_contain_text("has accepted 1 ")
    assert 'there are no "cart" events' in page.evaluate("getSelection().toString()")


def test_the_outcomes_page(hostile, page):
    server = hostile.serve()
    for user in range(20):
        server.query(placement=f"home{HOSTILE}", user=f"v{user}")
    server.flush()
    hostile.trainer("outcomes")
    page.goto((hostile.folder / "outcomes.html").as_uri())
    expect(page.locator("h2").last).to_have_text(f"home{HOSTILE}")
    assert "too few users to compare" in page.inner_text("body") and page.locator("svg").count() == 8
