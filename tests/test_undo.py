"""An undo leaves the store as if the import had never been made, or refuses and says why."""

import json
import re
import time

import pytest

from samples import change, day, merge, tastes, usage
from servers import wait_until

NAMES = ["purchase", "view"]
TWO_SETS = [change("$set", "i", {"a": 1}), change("$set", "i", {"b": 1}, 1)]


def load(project, content, *flags):
    """Imports events or the text of a table, and returns the import's id."""
    text = content if isinstance(content, str) else "".join(json.dumps(event) + "\n" for event in content)
    return re.search(r"as import (\w+)", project.run("trainer", "import", "-", *flags, stdin=text).stdout)[1]


def undo(project, import_id):
    return project.trainer("import", "--undo", import_id)


def refusal(project, import_id):
    before = project.export()
    message = project.refusal("import", "--undo", import_id)
    assert project.export() == before and import_id in project.trainer("import", "--list")
    return message


def orders(count):
    return [usage("purchase", f"u{n % 5}", f"i{n}", n, eventId=f"e{n}", creationTime=day(n)) for n in range(count)]


def targets(server, user):
    return sorted(target for _, target in server.history(user))


@pytest.mark.parametrize("compacts", [False, True])
def test_undoing_the_later_of_two_overlapping_exports_keeps_the_earlier(project, compacts):
    load(project.configure(NAMES), orders(100))
    monday = project.export()
    tuesday = load(project, orders(110))
    if compacts:
        assert "100 events: stored twice" in project.trainer("compact")
    undo(project, tuesday)
    assert project.export() == monday


def test_undoing_the_earlier_keeps_the_later_or_refuses_once_its_copies_are_gone(project):
    monday = load(project.configure(NAMES), orders(100))
    load(project, orders(110))
    undo(project, monday)
    assert len(project.export()) == 110
    first = project.trainer("import", "--list").splitlines()[1].split()[0]
    again = load(project, orders(100))
    project.trainer("compact")
    assert f"events of import {again} because of it (stored twice)" in refusal(project, first)
    undo(project, again)
    assert "removed the 110 events" in undo(project, first) and project.export() == []


def test_the_winner_of_a_race_can_be_undone(project):
    (project.configure(NAMES).folder / "orders.json").write_text("\n".join(map(json.dumps, orders(3000))))
    runs = [project.start("trainer", "import", "orders.json") for _ in range(4)]
    [winner] = [said[1] for run in runs if run.wait() == 0 and (said := re.search(r"as import (\w+)", run.log()))]
    assert "removed the 3,000 events" in undo(project, winner) and project.export() == []


@pytest.mark.parametrize(
    ("window", "first", "second", "reason"),
    [
        ({"removeDuplicates": True}, [usage("view", "u", "i", 1)], usage("view", "u", "i", 2), "repeats"),
        ({"compressProperties": True}, TWO_SETS, change("$set", "i", {"a": 2}, 2), "overwritten"),
        ({"compressProperties": True}, TWO_SETS, change("$delete", "i", at=2), "overwritten"),
        ({}, [usage("view", "u", "i")], change("$delete", "u", at=1, entity_type="user"), "of deleted users"),
    ],
)
def test_what_an_import_has_displaced_comes_back_until_it_is_compacted(project, window, first, second, reason):
    load(project.configure(NAMES, {"eventWindow": window}), first)
    before = project.export()
    undo(project, load(project, [second]))
    assert project.export() == before
    displacing = load(project, [second])
    harmless = load(project, [usage("view", "other", "j")])
    project.trainer("compact")
    assert reason in refusal(project, displacing)
    assert "removed the 1 events" in undo(project, harmless)


def test_a_catalogue_that_a_later_one_relies_on_is_undone_after_it(project):
    first = load(project.configure(NAMES), "sku,price,stock\na,1,5\nb,2,5\n", "--properties")
    other = load(project, "sku,colour\na,red\n", "--properties")
    second = load(project, "sku,price,stock\na,1,4\nb,2,4\n", "--properties")
    assert second in refusal(project, first)
    for import_id in [other, second, first]:
        undo(project, import_id)
    assert project.export() == []


@pytest.mark.parametrize("is_sent_first", [False, True])
def test_an_event_that_a_client_has_sent_too_stays(project, is_sent_first):
    import_id = load(project.configure(NAMES), orders(3))
    server = project.serve(poll=600, flush=600)
    server.send(usage("view", "other", "i", eventId="wakes the index of ids"))
    steps = [lambda: server.send(orders(3)[1]), lambda: undo(project, import_id)]
    for step in steps if is_sent_first else steps[::-1]:
        step()
    server.flush()
    assert [event["eventId"] for event in project.export() if event["event"] == "purchase"] == ["e1"]


@pytest.mark.parametrize("is_trained", [False, True])
def test_an_undone_merge_parts_at_once_and_erases_no_stranger(trained, is_trained):
    server = trained.add([usage("view", "ann", "a0"), usage("view", "bob", "b0")]).serve()
    links = load(trained, [merge("ann", "bob")])
    if is_trained:
        server.wait_for_model(trained.train())
    wait_until(lambda: targets(server, "bob") == ["a0", "b0"], "the merge")
    undo(trained, links)
    server.send(change("$delete", "ann", at=None, entity_type="user"))
    wait_until(lambda: [targets(server, "ann"), targets(server, "bob")] == [[], ["b0"]], "the parting")
    trained.trainer("compact")
    assert [event["targetEntityId"] for event in trained.export() if event["entityId"] == "bob"] == ["b0"]


def test_a_server_that_starts_on_a_model_with_an_undone_merge_erases_no_stranger(trained):
    links = load(trained.add([usage("view", "bob", "b0")]), [merge("ann", "bob")])
    trained.train()
    undo(trained, links)
    server = trained.add([usage("view", "bob", "b1")]).serve()
    # Within a second of the model's files, a deletion makes the server read its users again anyway.
    time.sleep(1.1)
    server.send(change("$delete", "ann", at=None, entity_type="user"))
    server.flush()
    assert targets(trained.serve(), "bob") == ["b0", "b1"]


def test_an_undo_brings_no_refused_merge_into_force_and_leaves_no_trace_of_its_own(project):
    crowd = [merge(f"guest{n}", "device", eventId=f"m{n}") for n in range(101)]
    load(project.configure(NAMES), [*tastes(), usage("view", "device", "c0")])
    first = load(project, crowd[:100])
    load(project, crowd[100:])
    undo(project, first)
    load(project, crowd[99:100])
    project.train()
    server = project.serve()
    assert [targets(server, "guest99"), targets(server, "guest100")] == [["c0"], []]
