"""The console as a merchandiser uses it, on a desk and on a phone."""

import json
import uuid

import pytest
from playwright.sync_api import expect

import grocer
from browser import overflow
from product import KEY, Project
from samples import change, usage
from several_apps import NAMES, Site, create_app

CAKESTAND = {"title": "REGENCY CAKESTAND 3 TIER", "price": 12.75, "category": "baking", "maker": "Old Kiln"}
VARIANTS = {"personal": {"share": 0.5}, "bestsellers": {"share": 0.5, "query": {"userBias": 0}}}


@pytest.fixture(scope="module", params=["embedded", "search"])
def shop(request, tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("console"))
    project.top["placements"] = {"home": {"query": {"num": 2}, "variants": VARIANTS}}
    if request.param == "search":
        project.top["search"] = {"url": request.getfixturevalue("search_server").url, "timeout": 30}
    grocer.stock(project, grocer.lines(300), blacklistEvents=[], indexName=f"t{uuid.uuid4().hex}")
    prices = [change("$set", item, {"price": 5 * own.get("margin", 1)}) for item, own in grocer.products().items()]
    regular = [usage("purchase", "regular", item, at) for at, item in enumerate(list(grocer.products())[:45])]
    project.add([*prices, *regular, change("$set", "22423", CAKESTAND)]).train()
    yield project.serve(poll=0.5).wait_for_model()
    project.close()


@pytest.fixture(params=[1280, 390])
def screen(request, page):
    page.set_viewport_size({"width": request.param, "height": 740})
    return page


def shelf(page, name):
    return page.locator("#shelves > div").filter(has=page.get_by_role("heading", name=name))


def enter(page, field, text):
    page.fill(field, text)
    page.press(field, "Enter")


def test_an_items_page_lives_in_the_url_and_comes_into_view(shop, screen):
    screen.goto(shop.url)
    screen.fill("#item", "diapers acme")
    screen.click("#ask")
    expect(screen.locator("#item-name")).to_have_text("The diapers of acme diapers-acme")
    expect(screen.locator("#item-name")).to_be_in_viewport()
    expect(shelf(screen, "Bought together").locator("li").first).to_have_text(
        "The wipes of acme wipes-acme price 35.00 · wipes"
    )
    expect(shelf(screen, "Instead of this").locator("li").first).to_contain_text("The diapers of")
    expect(shelf(screen, "Related").locator("li")).to_have_count(5)
    assert screen.url.endswith("/?item=diapers-acme") and overflow(screen) == []

    shelf(screen, "Bought together").get_by_role("link").first.press("Enter")
    expect(screen.locator("#item-name")).to_contain_text("wipes-acme")
    expect(screen.locator("#view")).to_be_focused()
    expect(screen.locator("#item-name")).to_be_in_viewport()
    screen.reload()
    expect(screen.locator("#item-name")).to_contain_text("wipes-acme")
    screen.go_back()
    expect(screen.locator("#item-name")).to_contain_text("diapers-acme")


def test_a_users_page_has_its_shelves_reasons_and_history(shop, screen):
    screen.goto(f"{shop.url}/?user=regular")
    enter(screen, "#key", "wrong")
    expect(screen.locator("#key-note")).to_have_text("That key was refused.")
    enter(screen, "#key", KEY)
    expect(screen.locator("#history-pages")).to_contain_text("1 to 20 of 45")
    screen.get_by_role("button", name="Older").click()
    expect(screen.locator("#history-pages")).to_contain_text("21 to 40 of 45")
    bought = set(list(grocer.products())[:45])
    assert set(shelf(screen, "Buy it again").locator("small").all_inner_texts()) <= bought
    new = shelf(screen, "New for you").locator("small").all_inner_texts()
    assert len(new) == 5 and not bought & set(new)
    first = screen.locator("#results li").first
    expect(first.locator(".chip")).to_have_count(4)
    first.get_by_role("button", name="more").click()
    expect(first.locator(".chip").nth(4)).to_be_visible()
    assert KEY not in screen.url and overflow(screen) == []


@pytest.mark.parametrize("words", ["cakestand regency", "regency cake stand", "  22423 ", "kiln  old"])
def test_search_finds_words_in_any_order(shop, page, words):
    page.goto(shop.url)
    expect(page.locator("#results li").first).to_contain_text("bestseller")
    enter(page, "#item", words)
    expect(page.locator("#item-name")).to_contain_text(CAKESTAND["title"])
    enter(page, "#item", "zeppelin")
    expect(page.locator("#message")).to_have_text('No item was found for "zeppelin".')
    expect(page.locator("#results li")).to_have_count(0)


def prices(page):
    return [float(facts.split(" ")[1]) for facts in page.locator("#results .facts").all_inner_texts()]


@pytest.mark.parametrize(
    ("effect", "value", "bound"), [("lte", "10", "lte"), ("only", "<11", "lt"), ("never", "> 10", "lte")]
)
def test_a_rule_sets_a_limit_and_can_be_shared(shop, page, effect, value, bound):
    page.goto(shop.url)
    page.click("#add-rule")
    page.get_by_label("Property").fill("price")
    page.get_by_label("Effect").select_option(effect)
    page.get_by_label("Value").fill(value)
    page.click("#ask")
    expect(page.locator("#as-placement")).to_contain_text(f'"ranges":[{{"name":"price","{bound}"')
    shown = prices(page)
    assert len(shown) == 8 and max(shown) <= 10
    page.goto(page.url)
    expect(page.get_by_label("Value")).to_have_value(value)
    expect(page.locator("#results li")).to_have_count(8)
    assert prices(page) == shown
    (stored,) = json.loads(f"{{{page.inner_text('#as-placement')}}}")["placements"].values()
    assert shop.items(**stored["query"]) == page.locator("#results .name small").all_inner_texts()


def test_a_rule_offers_the_values_that_exist_and_takes_several(shop, page):
    page.goto(shop.url)
    page.click("#add-rule")
    page.get_by_label("Property").fill("category")
    page.get_by_label("Value").fill("toni")
    expect(page.locator("#values option")).to_have_count(1)
    expect(page.locator("#values option")).to_have_attribute("value", "tonic")
    page.get_by_label("Value").fill("gin")
    page.get_by_role("button", name="or…").click()
    page.get_by_label("Value").fill("tonic")
    page.click("#ask")
    expect(page.locator("#results li")).to_have_count(6)
    page.get_by_label("Value").fill("tonik")
    page.click("#ask")
    expect(page.locator("#message")).to_contain_text('No item has "tonik" as its category.')


def test_variants_mark_the_users_own_and_copy_works_without_a_clipboard(shop, screen):
    screen.add_init_script("Object.defineProperty(navigator, 'clipboard', {value: undefined})")
    screen.goto(f"{shop.url}/?user=u1&placement=home")
    enter(screen, "#key", KEY)
    own = shop.query(placement="home", user="u1")["variant"]
    expect(screen.locator("#variants h3").filter(has_text="this user's variant")).to_contain_text(own)
    expect(screen.locator("#curl")).to_contain_text("logs an impression")
    screen.click("#copy")
    expect(screen.locator("#copy-note")).to_have_text("Copied")


def test_the_console_follows_new_models_damaged_ones_and_a_stopped_server(trained, page):
    trained.top["placements"] = {"home": {"variants": VARIANTS}}
    server = trained.configure(["purchase", "view"]).serve(key=None, poll=3600).wait_for_model()
    page.goto(f"{server.url}/?placement=home")
    version = trained.train()
    server.session.post(f"{server.url}/reload")
    expect(page.locator("#status")).to_contain_text(version)

    trained.train()
    next(trained.current().glob("serving/history/*")).write_bytes(b"damaged")
    server.session.post(f"{server.url}/reload")
    expect(page.locator("#problem")).to_contain_text("A newer model could not be loaded")
    expect(page.locator("#model .warning").first).to_contain_text("the server's log says why")
    assert "history" in server.program.log()

    server.program.stop()
    expect(page.locator("#problem")).to_contain_text("The server does not answer")
    expect(page.locator("#model")).to_have_text("The server does not answer.")
    expect(page.locator("#placement")).to_have_value("home")


def test_each_app_has_a_console_of_its_own(project, screen):
    for name in NAMES:
        create_app(project, name).train()
    site = Site(project, query_keys=True)
    screen.goto(f"{site.url}/engines/north/?user=north-b-user0")
    enter(screen, "#key", "SOUTH_SHOP-access")
    expect(screen.locator("#key-note")).to_have_text("That key was refused.")
    enter(screen, "#key", "NORTH-access")
    expect(shelf(screen, "New for you").locator("li").first).to_contain_text("north-b0")
    shelf(screen, "New for you").get_by_role("link").first.click()
    expect(screen.locator("#item-name")).to_have_text("north-b0")
    assert screen.url == f"{site.url}/engines/north/?item=north-b0"
    screen.goto(f"{site.url}/engines/south%20shop/")
    expect(screen.locator("#key")).to_have_value("")
