"""`trainer init` on files in the shapes of shops' exports, followed by the commands that it prints."""

import json
import shlex

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from samples import day

TITLES = {"t1": "Green tea", "t2": "Teapot", "t3": "Strainer", "g1": "Trowel", "g2": "Gloves", "g3": "Seeds"}
# Each order is a customer, two of one group's three items, and a day.
ORDERS = [(f"c{n}", [f"{'tg'[n % 2]}{1 + (n // 2 + at) % 3}" for at in range(2)], n) for n in range(18)]
LINES = [(user, item, at) for user, items, at in ORDERS for item in items]
BOUGHT = sorted((user, item) for user, item, _ in LINES)


def table(header, rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in [header.split(","), *rows])


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def follow(project, content, *more, name="export"):
    """Runs `init` and the trainer's commands that it prints. Returns what `init` said, and what they did."""
    if content:
        (project.folder / name).write_text(content)
    said = project.trainer("init", name, *more)
    commands = [shlex.split(line)[1:] for line in said.splitlines() if line.startswith("  trainer")]
    return said, "".join(project.trainer(*command) for command in commands)


def params(project):
    return json.loads((project.folder / "engine.json").read_text())["algorithms"][0]["params"]


def conversions(project):
    primary = params(project)["eventNames"][0]
    return sorted((one["entityId"], one["targetEntityId"]) for one in project.export() if one["event"] == primary)


def best_for_first_customer(project):
    return project.answers([{"user": "c0", "withProperties": ["*"]}])[0]["itemScores"][0]


def test_invoices_lose_their_returns_and_postage_and_gain_titles(project):
    rows = [(f"n{at}", item, TITLES[item], 2, day(at), 1.5, user) for user, item, at in LINES]
    rows += [(f"n{at}", "SHIP", "Postage", 1, day(at), 4, user) for user, _, at in ORDERS]
    rows += [("r1", "t3", "damaged", -1, day(20), 1.5, "c0"), ("r2", "t2", "Teapot", -2, day(21), 1.5, "c5")]
    rows += [("r3", "t3", "adjustment", -5, day(22), 0, "c0")]
    said, done = follow(project, table("Invoice,Article No,Description,Qty,Date,Price,Customer No", rows))
    assert "look like returns" in said and "no products" in said and "warning" not in done
    assert conversions(project) == BOUGHT and "SHIP" not in project.items()
    assert best_for_first_customer(project)["properties"] == {"title": "Strainer"}


def test_an_order_that_speaks_on_its_first_line_only(project):
    def lines(number, user, items, status):
        first = (f"#{number}", f"{user}", status, day(number), items[0], TITLES[items[0]])
        return [first, *((f"#{number}", "", "", "", item, TITLES[item]) for item in items[1:])]

    rows = [row for user, items, at in ORDERS for row in lines(at, user, items, "paid")]
    rows += lines(50, "c0", ["g1", "g2"], "refunded") + lines(51, "c1", ["t1", "t2"], "voided")
    said, done = follow(project, table("Name,Email,Financial Status,Created at,Lineitem sku,Lineitem name", rows))
    assert "came to nothing" in said and "warning" not in done and conversions(project) == BOUGHT


def test_guests_are_not_one_customer(project):
    rows = [(at, 0 if at >= 4 else 100 + at, item, day(at)) for _, item, at in LINES]
    said, done = follow(project, table("order_id,customer_id,product_id,date_created", rows))
    assert "placeholder for guests" in said and "warning" not in done
    assert len(conversions(project)) == len(LINES) and len({user for user, _ in conversions(project)}) == len(ORDERS)


@pytest.mark.parametrize(
    ("primary", "others"),
    [
        ("purchase", ["view_item", "begin_checkout", "add_payment_info", "refund"]),
        ("Order Completed", ["Product Viewed", "Checkout Started", "Order Refunded", "Order Cancelled"]),
        ("Payment", ["Refund"]),
        ("like", ["view", "dislike"]),
        ("add_to_cart", ["view", "remove_from_cart", "begin_checkout"]),
    ],
)
def test_the_conversion_is_never_a_refund_a_dislike_or_a_step(project, primary, others):
    rows = [(user, primary, item, day(at)) for user, item, at in LINES]
    rows += [(f"c{n}", name, "t3", day(30)) for name in others for n in range(2)]
    follow(project, table("user_id,event,item_id,timestamp", rows))
    assert params(project)["eventNames"][0] == primary and conversions(project) == BOUGHT
    assert ("t3" in project.items(user="c0")) == ("dislike" not in others)


def test_where_it_cannot_tell_it_names_the_choices(project):
    rows = [(user, ["blip", "blop", "blop"][at % 3], item) for user, item, at in LINES]
    assert '--primary chooses among "blop", "blip"' in follow(project, table("user,event,item", rows))[0]


def test_low_ratings_only_hide_an_item(project):
    rows = [(user, item, 5, 1_700_000_000 + at) for user, item, at in LINES] + [("c0", "t3", 1, 1_700_000_100)]
    follow(project, table("userId,movieId,rating,timestamp", rows))
    assert conversions(project) == BOUGHT and "t3" not in project.items(user="c0")


@pytest.mark.parametrize("weeks", [1, 6])
def test_a_shop_whose_customers_buy_again_gets_repeats(project, weeks):
    rows = [(user, item, day(at + 7 * week)) for user, item, at in LINES for week in range(weeks)]
    said, _ = follow(project, table("customer,sku,date", rows))
    assert ("buy again" in said) == ("t1" in project.items(user="c0")[:2]) == (weeks > 1)


def tracked(user, items, at):
    products = [{"product_id": item, "name": TITLES[item]} for item in items]
    call = {"type": "track", "userId": user if at % 2 == 0 else None, "anonymousId": user, "timestamp": day(at)}
    return call | {"event": "Order Completed", "properties": {"total": 9.5, "products": products}}


def analytics(user, items, at):
    event = {"event_date": "20250101", "event_timestamp": (1_735_689_600 + at) * 10**6, "event_name": "purchase"}
    return event | {"user_pseudo_id": user, "items": [{"item_id": item, "item_name": TITLES[item]} for item in items]}


@pytest.mark.parametrize("form", ["tracker", "analytics", "analytics as Parquet"])
def test_nested_records_give_an_event_for_each_item(project, form):
    records = [(tracked if form == "tracker" else analytics)(*order) for order in ORDERS]
    if form == "tracker":
        records.append({"type": "track", "event": "Signed Up", "userId": "c0", "timestamp": day(0), "properties": {}})
    if "Parquet" in form:
        pq.write_table(pa.Table.from_pylist(records), project.folder / "export")
    _, done = follow(project, None if "Parquet" in form else json_lines(records))
    assert "warning" not in done and conversions(project) == BOUGHT
    assert len({event["eventTime"] for event in project.export() if event["event"][0] != "$"}) == len(ORDERS)
    assert best_for_first_customer(project)["properties"] == {"title": "Strainer"}


def test_a_clean_file_gets_no_note_and_a_catalogue_may_follow(project):
    (project.folder / "items.csv").write_text(table("sku,name", TITLES.items()))
    said, done = follow(
        project, table("Customer,SKU,Date", [(*line[:2], day(line[2])) for line in LINES], ";"), "items.csv"
    )
    assert "Note:" not in said and "warning" not in done
    assert best_for_first_customer(project)["properties"] == {"name": "Strainer"}
