"""Tables of items that are imported again and again, and the warnings of training about data that spoils answers."""

import pytest

from samples import change, usage
from test_import import save


@pytest.fixture
def shop(project):
    return project.configure(["purchase"]).add([usage("purchase", "u", "a")])


def load(project, content, *flags):
    return project.trainer("import", save(project, content), "--properties", *flags)


def items(project):
    project.train()
    results = project.answers([{"withProperties": ["*"]}])[0]["itemScores"]
    return {result["item"]: result["properties"] for result in results}


def test_an_import_stores_what_differs_from_the_present(shop):
    monday = "sku,inStock\na,true\nb,true\n"
    assert "2 new" in load(shop, monday)
    assert "1 changed, 1 unchanged" in load(shop, monday.replace("a,true", "a,false"))
    assert "1 changed, 1 unchanged" in load(shop, monday)
    assert "nothing changed" in load(shop, monday) and len(shop.export()) == 5
    assert items(shop) == {"a": {"inStock": True}, "b": {"inStock": True}}


def test_sync_unsets_and_deletes(shop):
    load(shop, "sku,price,sale\na,5,4\nb,6,\nc,7,\n")
    later = "sku,price,sale\na,5,\nb,6,\n"
    assert "with --sync they unset it" in load(shop, later)
    assert "1 deleted" in load(shop, later, "--sync", "--dry-run") and items(shop)["a"] == {"price": 5, "sale": 4}
    load(shop, later, "--sync")
    assert items(shop) == {"a": {"price": 5}, "b": {"price": 6}}
    assert "--force" in shop.refusal("import", save(shop, "sku,price\nc,8\n"), "--properties", "--sync")
    load(shop, "sku,price\nc,8\n", "--sync", "--force")
    assert items(shop) == {"c": {"price": 8}}


def test_keep_renames_and_lists_splits_only_what_it_names(shop):
    content = 'sku,Name,Tags,Price,Cost\na,"Mug, blue","gift, kitchen","1,50",1\n'
    load(shop, content, "--keep", "Name=title,Tags,Price", "--lists", "Tags", "--list-separator", ",")
    assert items(shop) == {"a": {"title": "Mug, blue", "Tags": ["gift", "kitchen"], "Price": 1.5}}


def test_order_lines_give_the_commonest_title_and_no_customer(shop):
    output = load(shop, "customer,sku,description\nc1,a,Mug\nc2,a,Mug\nc3,a,chipped\n")
    assert "disagree" in output and items(shop) == {"a": {"description": "Mug"}}


VARIANTS = """Handle,Title,Status,Option1 Value,Variant SKU,Variant Inventory Qty
boot,Boot,active,40,a,0
boot,,,41,b,3
boot,,,,,
cap,Cap,draft,One size,c,1
"""


def test_rows_that_continue_a_product_inherit_its_cells(shop):
    load(shop, VARIANTS, "--item", "Variant SKU", "--keep", "Title,Status,Handle")
    boot = {"Title": "Boot", "Status": "active", "Handle": "boot"}
    assert items(shop) == {"a": boot, "b": boot, "c": {"Title": "Cap", "Status": "draft", "Handle": "cap"}}


def test_a_products_variants_add_up_their_stock(shop):
    assert "disagree" in load(shop, VARIANTS, "--item", "Handle")
    boot = items(shop)["boot"]
    assert (boot["Variant Inventory Qty"], boot["Variant SKU"]) == (3, ["a", "b"])


def test_a_table_of_item_property_and_value(shop):
    load(
        shop,
        "timestamp,itemid,property,value\n1500000002000,a,stock,0\n1500000001000,a,stock,7\n1500000001000,a,kind,x\n",
    )
    assert items(shop) == {"a": {"stock": 0, "kind": "x"}}


def test_a_quote_within_a_cell_is_text(shop):
    load(shop, 'sku\ttitle\na\t"Tall" vase\nb\t9" tin\nc\t"Open\nd\t2" nail\n')
    assert [own["title"] for own in items(shop).values()] == ['"Tall" vase', '9" tin', '"Open', '2" nail']


@pytest.mark.parametrize(
    ("events", "warning", "remedy"),
    [
        ([usage("purchase", "guest", f"x{item}") for item in range(90)], 'the user "guest" has 90 of', "--where"),
        ([usage("purchase", "fan", "x", at) for at in range(14)], 'that make "x" a bestseller', "removeDuplicates"),
        (
            [change("$set", f"A{item}", {"a": 1}) for item in range(4)],
            'such as "a0", and the catalogue such as "A0"',
            "--item",
        ),
        ([change("$set", "a-user0", {"plan": 1}, entity_type="user")], "give users properties", "indicator"),
    ],
    ids=["placeholder", "rank of one user", "ids that do not meet", "properties of users"],
)
def test_training_warns_of_what_spoils_answers(trained, events, warning, remedy):
    assert trained.manifest()["warnings"] == []
    # The default bestsellers count few of one user's repeats, and a ranking of the config counts all.
    trained.configure(["purchase", "view"], rankings=[{"type": "popular"}]).add(events).train()
    [found] = trained.manifest()["warnings"]
    assert warning in found and remedy in found
