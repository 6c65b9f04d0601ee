"""Random events, merges, deletions, imports, syncs, undos, jobs, kills and jumps of the clock, against a naive truth.

CROSSREC_KILLS sets the length of each run, and CROSSREC_SEED another course.
"""

import itertools
import json
import os
import random
import re
import threading
import time
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest
import requests

import jumping_clock
from naive_store import Truth, key
from samples import change, day, merge, tastes, usage
from servers import wait_until
from syncing import export, only_postgres, write

KILLS = int(os.environ.get("CROSSREC_KILLS", 12))
SEED = int(os.environ.get("CROSSREC_SEED", 0))
USERS = [f"user{n}" for n in range(12)]
ITEMS = ["a0", "a1", "b0", "b1", "c0"]
BUYERS = [f"buyer{n}" for n in range(5)]
# They all log in at one device, which is more than a person can have.
GUESTS = [f"guest{n}" for n in range(106)]
WATCHED_GUESTS = [GUESTS[0], *GUESTS[-9::2]]
YESTERDAY = (datetime.now(UTC) - timedelta(days=1)).isoformat(timespec="milliseconds").replace("+00:00", "Z")
LONG_AGO = day(1)
FUTURE = day(100_000)


def is_usage(event):
    return not event["event"].startswith("$")


def prices_of(events):
    return {event["entityId"]: event["properties"] for event in events if event["event"] == "$set"}


class Orders:
    """A table in a database, whose rows come late, repeat each other and go again. All lie within lookBack."""

    QUERY = "SELECT buyer AS user_id, sku AS item_id, 'purchase' AS event, at AS time FROM orders WHERE at >= $since"

    def __init__(self, database, rng):
        self.database = database
        self.rng = rng
        self.rows = {}
        self.numbers = itertools.count()
        self.start = datetime.now(UTC)
        database.run("CREATE TABLE orders (id int, buyer text, sku text, at timestamptz)")

    def change(self):
        rng = self.rng
        times = [datetime.now(UTC), *(self.start - timedelta(days=days) for days in [1, 5])]
        new = {next(self.numbers): (rng.choice(BUYERS), rng.choice(ITEMS), rng.choice(times)) for _ in range(4)}
        self.database.insert("orders", *[(number, *row) for number, row in new.items()])
        self.rows |= new
        for number in rng.sample(list(self.rows), rng.choice([0, 1, 3])):
            self.database.run(f"DELETE FROM orders WHERE id = {number}")
            del self.rows[number]


class Export:
    """A file that is written anew for each sync. Its rows come, go, change and get new keys, and it is renamed."""

    def __init__(self, project, rng):
        self.project = project
        self.rng = rng
        self.numbers = itertools.count()
        self.start = datetime.now(UTC)
        self.source = {"name": "export", "url": "export.csv", "options": {"event": "purchase"}}
        # These two never go, so the file spans the times of all others.
        self.ends = [("first", "first", "a0", self.start - timedelta(days=9)), ("last", "last", "a0", FUTURE)]
        self.rows = {}
        self.last_import = None

    def new_rows(self, *times):
        rng = self.rng
        return {next(self.numbers): (rng.choice(BUYERS), rng.choice(ITEMS), rng.choice(times)) for _ in range(3)}

    def some_keys(self):
        return self.rng.sample(list(self.rows), min(len(self.rows), self.rng.choice([0, 1, 2])))

    def change(self):
        if self.last_import and self.rng.random() < 0.5:
            run = self.project.start("trainer", "import", "--undo", self.last_import)
            assert run.wait() == 0 or "a compaction has removed" in run.log(), run.log()
            self.last_import = None
        # A renamed source takes over the rows that it finds again, so none may go on that night.
        self.rng.choice([self.rename, self.edit, self.edit])()
        if self.rng.random() < 0.3:
            self.import_first()
        self.rows |= self.new_rows(datetime.now(UTC), self.start - timedelta(days=2))
        export(self.project, self.source["url"], [*self.ends, *((key, *row) for key, row in self.rows.items())], age=0)

    def edit(self):
        for gone in self.some_keys():
            del self.rows[gone]
        for changed in self.some_keys():
            user, _, at = self.rows[changed]
            self.rows[changed] = (user, self.rng.choice(ITEMS), at)
        for old_key in self.some_keys():
            self.rows[next(self.numbers)] = self.rows.pop(old_key)

    def rename(self):
        name = f"export{next(self.numbers)}"
        self.source.update(self.rng.choice([{"name": name}, {"url": f"{name}.csv"}]))
        config = json.loads((self.project.folder / "engine.json").read_text())
        config["sources"][1] = self.source
        write(self.project, "engine.json", json.dumps(config))

    def import_first(self):
        new = self.new_rows(datetime.now(UTC))
        self.rows |= new
        file = export(self.project, "early.csv", new.values(), "user,item,time")
        said = self.project.trainer("import", file, "--event", "purchase")
        self.last_import = re.search(r"as import (\w+)", said)[1]


class Shop:
    def __init__(self, project, window, database, exported):
        self.project = project
        self.window = window
        self.rng = random.Random(f"{SEED} {window}")
        self.truth = Truth()
        self.kills = 0
        self.sent = 0
        self.files = 0
        # Each standing import's id, with whether a compaction may have come since.
        self.imports = {}
        self.undos = Counter()
        self.servers = [self.start() for _ in range(2)]
        self.tables = [Orders(database, self.rng), exported]
        self.erased_at = {}

    def start(self):
        return self.project.serve(poll=0.05, flush=self.rng.choice([0.05, 600]))

    def standing(self):
        return [event for event in self.truth.replay()[0] if self.is_in_window(event)]

    def sold(self):
        rows = [row for table in self.tables for row in table.rows.values()]
        return [(user, item) for user, item, at in rows if user not in self.erased_at or at > self.erased_at[user]]

    def is_in_window(self, event):
        return "duration" not in self.window or event.get("eventTime") != LONG_AGO

    def new_id(self):
        self.sent += 1
        # Some events share an id, as the lines of one order do.
        return f"id{self.sent // 2}"

    def new_usage(self):
        rng = self.rng
        event_id = self.new_id()
        user = rng.choice(rng.choice([USERS, USERS, WATCHED_GUESTS]))
        event = usage(rng.choice(["purchase", "view"]), user, rng.choice(ITEMS), None, eventId=event_id)
        # The two events of an id differ in their properties, and others may repeat each other.
        event["properties"] = {"n": self.sent % 2}
        return event | rng.choice([{}, {}, {"eventTime": FUTURE}, {"eventTime": YESTERDAY}, {"eventTime": LONG_AGO}])

    def new_merge(self, *ids):
        ids = ids or self.rng.choice([self.rng.sample(USERS, 2), [self.rng.choice(GUESTS), "device"]])
        self.sent += 2
        return merge(*ids, eventId=f"id{self.sent}-merge")

    def new_event(self):
        draw = self.rng.random()
        if draw < 0.25:
            event_id = self.new_id()
            return change("$set", self.rng.choice(ITEMS), {"price": self.sent}, None) | {"eventId": event_id}
        return self.new_merge() if draw < 0.35 else self.new_usage()

    def send(self, event=None):
        event = event or self.new_event()
        self.rng.choice(self.servers).send(event)
        self.truth.add([event])

    def sync(self):
        """The tables change, and a sync that may be killed races a compaction. A sync that ends then makes it true."""
        for table in self.tables:
            table.change()
        if self.rng.random() < 0.2:
            user = self.rng.choice(BUYERS)
            self.erased_at[user] = datetime.now(UTC)
            self.rng.choice(self.servers).send(change("$delete", user, at=None, entity_type="user"))
        runs = [self.project.start("trainer", "sync", "--force") for _ in range(2)]
        self.job()
        time.sleep(self.rng.uniform(0, 0.03))
        self.kills += runs[0].stop() == -9
        assert runs[1].wait() == 0, runs[1].log()

    def retry(self):
        for event in self.rng.sample(self.standing()[-5:], min(1, len(self.standing()))):
            if is_usage(event) or all(one.owner is None for one in self.truth.arrivals if one.event == event):
                self.send(event)

    def crowd(self):
        merges = [self.new_merge(guest, "device") for guest in GUESTS]
        if self.rng.random() < 0.5:
            self.load(merges[:60])
            merges = merges[60:]
        assert self.rng.choice(self.servers).events("POST", "/batch/events.json", merges).ok
        self.truth.add(merges)

    def delete_user(self):
        user = self.rng.choice(USERS + WATCHED_GUESTS)
        self.send(change("$delete", user, at=self.rng.choice([None, 0]), entity_type="user"))

    def delete_event(self):
        merges = [event for event in self.standing() if event["event"] == "$merge"]
        candidates = self.rng.choice([merges, self.standing()])
        for doomed in self.rng.sample(candidates, min(1, len(candidates))):
            self.settle()
            response = self.rng.choice(self.servers).events("DELETE", f"/events/{doomed['eventId']}.json")
            if response.status_code == 404 and self.may_be_compacted_away(doomed):
                return
            assert response.ok
            self.truth.add([{"event": "$erase", "eventId": doomed["eventId"]}])
            # What it had replaced may have been compacted away, so the truth could not tell what counts now.
            if self.window.keys() - {"duration"}:
                for erased in [arrival.event for arrival in self.truth.arrivals]:
                    if erased.get("eventId") == doomed["eventId"] and self.may_be_compacted_away(erased):
                        self.send_again(erased)

    def may_be_compacted_away(self, event):
        return self.window.get(
            "compressProperties" if event["event"] == "$set" else is_usage(event) and "removeDuplicates"
        )

    def send_again(self, event):
        self.sent += 2
        self.send(
            {name: value for name, value in event.items() if name != "eventTime"} | {"eventId": f"id{self.sent}-again"}
        )

    def start_import(self, events, name=None):
        self.files += 1
        name = name or f"{self.files}.json"
        # The blank lines make each file a new one, also if its events are all known.
        if not (self.project.folder / name).exists():
            (self.project.folder / name).write_text("\n".join(map(json.dumps, events)) + "\n" * self.files)
        return self.project.start("trainer", "import", name), name

    def note_import(self, run, events):
        status = run.wait()
        said = re.search(r"as import (\w+)", run.log())
        assert said or "already imported" in run.log() or "just imported" in run.log(), (status, run.log())
        if said:
            self.imports[said[1]] = False
            self.truth.add(events, said[1])
        return bool(said)

    def load(self, events=None):
        """An import may overlap what the store has, and may delete a user."""
        if events is None:
            known = [event for event in self.standing()[-20:] if key(event) not in self.truth.refused]
            events = self.rng.sample(known, min(len(known), self.rng.choice([0, 3])))
            events = [event for event in events if event["event"] != "$set"] + [self.new_event() for _ in range(3)]
            if self.rng.random() < 0.15:
                events.append(change("$delete", self.rng.choice(USERS), at=None, entity_type="user"))
        assert self.note_import(self.start_import(events)[0], events)

    def race(self):
        same, other = [[self.new_usage() for _ in range(3)] for _ in range(2)]
        first, name = self.start_import(same)
        runs = [(first, same), (self.start_import(same, name)[0], same), (self.start_import(other)[0], other)]
        assert sum(self.note_import(*run) for run in runs) == 2

    def undo(self):
        for chosen in self.rng.sample(list(self.imports)[-3:], min(1, len(self.imports))):
            run = self.project.start("trainer", "import", "--undo", chosen)
            if self.rng.random() < 0.2:
                time.sleep(self.rng.uniform(0, 0.05))
                self.kills += run.stop() == -9
                is_undone = chosen not in self.project.trainer("import", "--list")
            else:
                is_undone = run.wait() == 0
                assert is_undone or (self.imports[chosen] and "a compaction has removed" in run.log()), run.log()
            self.undos[is_undone] += 1
            if is_undone:
                self.truth.undo(chosen)
                del self.imports[chosen]

    def jump(self):
        with jumping_clock.ahead(self.project):
            self.rng.choice([self.send, self.delete_user, self.load])()

    def kill_server(self):
        """It dies in the middle of a request, which the client then makes again."""
        which = self.rng.randrange(2)
        event = self.new_event()
        server = self.servers[which]
        killer = threading.Timer(self.rng.uniform(0, 0.004), server.program.stop)
        killer.start()
        try:
            server.send(event)
            killer.join()
        except requests.RequestException:
            killer.join()
            self.servers[1 - which].send(event)
        self.truth.add([event])
        self.servers[which] = self.start()
        self.kills += 1

    def job(self):
        command = self.rng.choice(["compact", "compact", "train", "rollback"])
        if command == "compact":
            self.imports = dict.fromkeys(self.imports, True)
        run = self.project.start("trainer", command, *["--no-sync"] * (command == "train"))
        if self.rng.random() < 0.5:
            time.sleep(self.rng.uniform(0, 0.05))
            self.kills += run.stop() == -9
        else:
            assert run.wait() == 0 or "no earlier model" in run.log(), run.log()

    def settle(self):
        for server in self.servers:
            server.flush()

    def comparable(self, events):
        """What no compaction may change. An export may leave out a merge that was refused."""
        events = [event for event in events if key(event) not in self.truth.refused and event["event"] != "$delete"]
        exact = Counter(key(event) for event in events if not self.may_be_compacted_away(event))
        return exact, {key(event)[1:] for event in events if is_usage(event)}

    def check(self):
        self.settle()
        standing = self.standing()
        persons = self.truth.replay()[1]
        exported = self.project.export()
        stored = [event for event in exported if event["eventId"].startswith("id")]
        synced = [event for event in exported if event["entityId"] in BUYERS and is_usage(event)]
        count = set if self.window.get("removeDuplicates") else Counter
        assert count((event["entityId"], event["targetEntityId"]) for event in synced) == count(self.sold())
        assert self.comparable(filter(self.is_in_window, stored)) == self.comparable(standing)

        def history(user):
            theirs = [event for event in standing if event["entityId"] in persons.get(user, {user})]
            return {(event["event"], event["targetEntityId"]) for event in theirs if is_usage(event)}

        def served(server):
            results = server.query(withProperties=["price"])["itemScores"]
            shown = {result["item"]: result["properties"] for result in results if result["properties"]}
            return shown, {user: set(server.history(user)) for user in USERS + WATCHED_GUESTS + BUYERS}

        of_buyers = {user: {("purchase", item) for who, item in self.sold() if who == user} for user in BUYERS}
        expected = prices_of(standing), {user: history(user) for user in USERS + WATCHED_GUESTS} | of_buyers
        for server in self.servers:
            try:
                wait_until(lambda server=server: served(server) == expected, "the server to agree")
            except TimeoutError:
                assert served(server) == expected


@only_postgres
@pytest.mark.parametrize(
    "window", [{}, {"duration": "300 days", "removeDuplicates": True}, {"compressProperties": True}], ids=str
)
def test_the_store_and_the_answers_equal_the_truth(project, window, database):
    recent = [event | {"eventTime": YESTERDAY} for event in tastes()]
    exported = Export(project, random.Random(SEED))
    project.top["sources"] = [{"name": "orders", "url": database.url, "sql": Orders.QUERY}, exported.source]
    project.configure(["purchase", "view"], {"eventWindow": window}).add(recent).train("--no-sync")
    jumping_clock.install(project)
    shop = Shop(project, window, database, exported)
    steps = {shop.send: 30, shop.retry: 8, shop.delete_user: 2, shop.delete_event: 3, shop.crowd: 1, shop.jump: 2}
    steps |= {shop.load: 4, shop.race: 1, shop.undo: 4, shop.kill_server: 4, shop.job: 6, shop.check: 2, shop.sync: 5}
    shop.crowd()
    shop.sync()
    while shop.kills < KILLS:
        shop.rng.choices(list(steps), list(steps.values()))[0]()
    shop.check()
    project.trainer("compact")
    project.train()
    shop.check()
    print(
        f"undone: {shop.undos[True]}, refused or killed: {shop.undos[False]}, refused merges: {len(shop.truth.refused)}"
    )
    assert shop.truth.refused
