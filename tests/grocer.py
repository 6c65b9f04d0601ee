"""A made-up grocer. Milk is in most orders, each kind of product has a partner, and a customer keeps to one brand."""

import random

from samples import START, change, write_parquet

PARTNERS = [("diapers", "wipes"), ("spaghetti", "sauce"), ("coffee", "filters"), ("chips", "salsa"), ("gin", "tonic")]
PARTNERS += [(f"thing{letter}", f"extra{letter}") for letter in "abcdefghij"]
PARTNER_OF = dict(PARTNERS) | {second: first for first, second in PARTNERS}
BRANDS = ["acme", "bolt", "crest"]


def kind(item):
    return item.split("-")[0]


def products():
    items = {"milk": {"title": "Fresh milk for the family", "category": "milk"}}
    for number, name in enumerate(PARTNER_OF):
        for place, brand in enumerate(BRANDS):
            own = {"title": f"The {name} of {brand}", "category": name, "margin": 1 + (number + 3 * place) % 9}
            items[f"{name}-{brand}"] = own
    return items


def lines(users=1000, seed=0, keeps_pairs=True):
    """Rows of event, user, item and seconds. The lines of an order are a minute apart."""
    rng = random.Random(seed)
    rows = []
    for user in range(users):
        needs = rng.sample(PARTNERS, 4)
        brand = rng.choice(BRANDS)
        for visit in sorted(rng.sample(range(100), 5)):
            first, second = rng.choices(needs, [8, 4, 2, 1])[0]
            brand = rng.choice(BRANDS) if rng.random() < 0.15 else brand
            order = [f"{first}-{brand}", f"{second if keeps_pairs else rng.choice(list(PARTNER_OF))}-{brand}"]
            order += ["milk"] * (rng.random() < 0.8)
            opening = int(START.timestamp()) + 86400 * visit + user
            rows += [("purchase", f"u{user}", item, opening + 60 * at) for at, item in enumerate(order)]
    return rows


def catalogue():
    return [change("$set", item, own) for item, own in products().items()]


def stock(project, rows=None, **params):
    write_parquet(project.configure(["purchase"], **params).event_folder / "events.parquet", rows or lines())
    return project.add(catalogue())
