"""`$merge`: two ids with one history, in serving, training, evaluation, compaction and erasure."""

import random

import pytest

from samples import change, correlators, files_that_name, merge, tastes, usage

NAMES = ["purchase", "view"]


def targets(server, user):
    return sorted(target for _, target in server.history(user))


def test_both_ids_have_one_history_from_the_201_on(back_end):
    server = back_end.serve([*tastes(), usage("purchase", "cookie", "c0")])
    assert server.items(user="account")[0] == "a0"
    server.send(merge("account", "cookie"))
    assert server.items(user="account")[0][0] == "c" and "c0" not in server.items(user="account")
    server.send(usage("view", "account", "b0", None))
    server.send(usage("view", "cookie", "b1", None))
    for step in ["compact", "train", "compact"]:
        assert targets(server, "account") == targets(server, "cookie") == ["b0", "b1", "c0"]
        assert server.items(user="account") == server.items(user="cookie")
        server.flush()
        server.project.trainer(step)
        server.wait_for_model(server.project.current().name)


def test_training_and_evaluation_count_a_person_once(project):
    rng = random.Random(0)
    events = [(rng.choice(NAMES), rng.randrange(40), f"i{rng.randrange(20)}", at / 10) for at in range(600)]
    project.configure(NAMES).add(usage(name, f"u{user}-0", item, at) for name, user, item, at in events).train()
    expected = correlators(project)
    measured = project.json("eval", "--split", "last")["results"]

    project.top["storage"] = {"events": "split"}
    chains = [merge(f"u{user}-{at}", f"u{user}-{(at + 1) % 3}", 0) for user in range(40) for at in range(3)]
    spread = [usage(name, f"u{user}-{rng.randrange(3)}", item, at) for name, user, item, at in events]
    project.configure(NAMES).add(chains + spread)
    for plan in ["fused", "join"]:
        project.train("--plan", plan)
        assert correlators(project) == expected
    assert project.json("eval", "--split", "last")["results"] == measured


@pytest.mark.parametrize("is_trained", [False, True])
def test_deleting_the_merge_undoes_it(trained, is_trained):
    server = trained.serve()
    event = server.send(merge("a-user0", "b-user0"))
    if is_trained:
        server.flush()
        server.wait_for_model(trained.train())
    assert {target[0] for target in targets(server, "a-user0")} == {"a", "b"}
    assert server.events("DELETE", f"/events/{event}.json").status_code == 200
    for _ in range(2):
        assert [{target[0] for target in targets(server, f"{group}-user0")} for group in "ab"] == [{"a"}, {"b"}]
        trained.trainer("compact")
        server.wait_for_model(trained.train())


@pytest.mark.parametrize("deleted", ["account", "cookie"])
@pytest.mark.parametrize("is_imported", [False, True])
def test_a_delete_of_either_id_erases_the_person(trained, deleted, is_imported):
    trained.add([usage("view", "cookie", "private-1"), usage("view", "account", "private-2")])
    trained.add([merge("account", "cookie", 1), merge("phone", "account", 1), usage("view", "phone", "private-3")])
    trained.train()
    deletion = change("$delete", deleted, at=None, entity_type="user")
    if is_imported:
        trained.add([deletion])
    server = trained.serve()
    if not is_imported:
        server.send(deletion)
    assert [targets(server, user) for user in ["account", "cookie", "phone"]] == [[], [], []]
    trained.trainer("compact")
    server.wait_for_model(trained.train())
    assert files_that_name(trained.event_folder, "private-") == files_that_name(trained.current(), "private-") == []
    # The ids start afresh, each on its own.
    server.send(usage("view", "cookie", "a0", None))
    assert (targets(server, "cookie"), targets(server, "account")) == (["a0"], [])


def test_a_shared_device_joins_no_more_ids_than_the_limit(trained):
    events = [[usage("view", f"guest{n}", f"t{n}"), merge(f"guest{n}", "kiosk", n)] for n in range(150)]
    assert "51 $merge events have no effect" in trained.add(sum(events, [])).trainer()
    assert targets(trained.serve(), "guest149") == ["t149"]


def test_a_merge_needs_two_users(trained):
    server = trained.serve()
    for event in [change("$merge", "a", entity_type="user"), usage("$merge", "a", "i")]:
        response = server.events("POST", "/events.json", event)
        assert response.status_code == 400 and "$merge" in response.json()["message"]


def crowd_at_a_device(server):
    """150 customers log in at one device. The first 99 become one person with it."""
    events = [usage("view", f"guest{n}", f"t{n}", None) for n in range(150)]
    events += [merge(f"guest{n}", "kiosk", eventId=f"m{n}") for n in range(150)]
    assert server.events("POST", "/batch/events.json", events).ok


def test_erasing_a_customer_of_a_shared_device_spares_those_whose_merge_was_refused(trained):
    server = trained.serve()
    crowd_at_a_device(server)
    server.send(change("$delete", "guest0", at=None, entity_type="user"))
    for step in ["compact", "train", "compact", "rollback"]:
        assert [targets(server, f"guest{n}") for n in [0, 98, 99, 149]] == [[], [], ["t99"], ["t149"]]
        trained.trainer(step)
        server.wait_for_model(trained.current().name)
    kept = {event["entityId"] for event in trained.export() if event.get("targetEntityId", "").startswith("t")}
    assert kept == {f"guest{n}" for n in range(99, 150)}
    assert files_that_name(trained.event_folder, "guest98") == files_that_name(trained.event_folder, "kiosk") == []


def test_deleting_a_merge_lets_no_refused_one_take_its_place(trained):
    server = trained.serve()
    crowd_at_a_device(server)
    assert server.events("DELETE", "/events/m5.json").ok
    for step in ["compact", "train", "rollback", "export"]:
        assert [targets(server, f"guest{n}") for n in [5, 99]] == [["t5"], ["t99"]]
        trained.trainer(step)
        server.wait_for_model(trained.current().name)
    exported = trained.export()
    trained.top["storage"] = {"events": "copy"}
    trained.configure(NAMES).add(exported).train()
    assert targets(trained.serve(), "guest99") == ["t99"]


def test_a_merge_that_is_repeated_at_every_login_holds_until_each_is_deleted(trained):
    server = trained.serve()
    ids = [server.send(merge("a-user0", "b-user0")) for _ in range(7)]
    for event_id in ids:
        assert {target[0] for target in targets(server, "a-user0")} == {"a", "b"}
        assert server.events("DELETE", f"/events/{event_id}.json").ok
    assert {target[0] for target in targets(server, "a-user0")} == {"a"}


def test_the_lines_of_an_import_count_by_their_dates(trained):
    deletion = change("$delete", "account", at=5, entity_type="user")
    trained.add([deletion, merge("account", "cookie", 2), usage("view", "cookie", "private", 1)])
    assert not [event for event in trained.export() if event["entityId"] == "cookie"]


@pytest.mark.parametrize("is_sent", [True, False])
def test_a_deletion_along_a_merge_outlasts_the_merges_compaction_under_an_older_model(project, is_sent):
    """The model knows the cookie's history, and neither the merge nor the deletion."""
    project.configure(NAMES).add([*tastes(), usage("purchase", "cookie", "c0")]).train()
    project.add([merge("account", "cookie")])
    deletion = change("$delete", "account", at=None, entity_type="user")
    if is_sent:
        server = project.serve()
        server.send(deletion)
        server.flush()
        server.program.stop()
    else:
        project.add([deletion])
    project.add([usage("view", "cookie", "b1", None)]).trainer("compact")
    assert targets(project.serve().wait_for_model(), "cookie") == ["b1"]
