"""Random events, retries, deletions, imports, compactions, trainings, rollbacks and kills, against a naive truth.

CROSSREC_KILLS sets the length of the run, and CROSSREC_SEED another course.
"""

import os
import random
import threading
import time

import requests

from samples import change, tastes, usage
from services import wait_until

KILLS, SEED = int(os.environ.get("CROSSREC_KILLS", 12)), int(os.environ.get("CROSSREC_SEED", 0))
USERS, ITEMS = [f"user{n}" for n in range(12)], ["a0", "a1", "b0", "b1", "c0"]


def key(event):
    return (
        event["eventId"],
        event["event"],
        event["entityId"],
        event.get("targetEntityId"),
        str(event.get("properties", {})),
    )


class Shop:
    """`truth` holds the events that stand, in the order in which they arrived."""

    def __init__(self, project):
        self.project, self.rng, self.truth, self.kills, self.sent = project, random.Random(SEED), [], 0, 0
        self.servers = [self.start() for _ in range(2)]

    def start(self):
        return self.project.serve(poll=0.05, flush=self.rng.choice([0.05, 600]))

    def new_event(self):
        self.sent += 1
        # Some events share an id, as the lines of one order do.
        event_id, rng = f"id{self.sent // 2}", self.rng
        if rng.random() < 0.25:
            return change("$set", rng.choice(ITEMS), {"price": self.sent}, None) | {"eventId": event_id}
        at = rng.choice([None, None, 100_000])
        return usage(
            rng.choice(["purchase", "view"]),
            rng.choice(USERS),
            rng.choice(ITEMS),
            at,
            eventId=event_id,
            properties={"n": self.sent},
        )

    def send(self):
        self.truth.append(self.new_event())
        self.rng.choice(self.servers).send(self.truth[-1])

    def retry(self):
        for event in self.rng.sample(self.truth[-5:], min(1, len(self.truth))):
            self.rng.choice(self.servers).send(event)

    def delete_user(self):
        user = self.rng.choice(USERS)
        self.rng.choice(self.servers).send(change("$delete", user, at=self.rng.choice([None, 0]), entity_type="user"))
        self.truth = [event for event in self.truth if event["entityId"] != user]

    def delete_event(self):
        for doomed in self.rng.sample(self.truth, min(1, len(self.truth))):
            self.settle()
            assert self.rng.choice(self.servers).events("DELETE", f"/events/{doomed['eventId']}.json").ok
            self.truth = [event for event in self.truth if event["eventId"] != doomed["eventId"]]

    def load(self):
        events = [self.new_event() for _ in range(3)]
        self.project.add(events)
        self.truth += events

    def kill_server(self):
        """In the middle of a request, which the client then makes again."""
        which, event = self.rng.randrange(2), self.new_event()
        server = self.servers[which]
        killer = threading.Timer(self.rng.uniform(0, 0.004), server.program.stop)
        killer.start()
        try:
            server.send(event)
            killer.join()
        except requests.RequestException:
            killer.join()
            self.servers[1 - which].send(event)
        self.truth.append(event)
        self.servers[which] = self.start()
        self.kills += 1

    def job(self):
        run = self.project.start("trainer", self.rng.choice(["compact", "compact", "train", "rollback"]))
        if self.rng.random() < 0.5:
            time.sleep(self.rng.uniform(0, 0.05))
            self.kills += run.stop() == -9
        else:
            assert run.wait() == 0 or "no earlier model" in run.log(), run.log()

    def settle(self):
        for server in self.servers:
            server.flush()

    def check(self):
        self.settle()
        stored = [key(event) for event in self.project.export() if event["eventId"].startswith("id")]
        assert sorted(stored, key=str) == sorted(map(key, self.truth), key=str)
        histories = {
            user: {(e["event"], e["targetEntityId"]) for e in self.truth if e["entityId"] == user} for user in USERS
        }
        prices = {e["entityId"]: e["properties"] for e in self.truth if e["event"] == "$set"}

        def served(server):
            results = server.query(withProperties=["price"])["itemScores"]
            shown = {result["item"]: result["properties"] for result in results if result["properties"]}
            return shown, {user: set(server.history(user)) for user in USERS}

        for server in self.servers:
            try:
                wait_until(lambda server=server: served(server) == (prices, histories), "the server to agree")
            except TimeoutError:
                assert served(server) == (prices, histories)


def test_the_store_and_the_answers_equal_the_truth(project):
    project.configure(["purchase", "view"]).add(tastes()).train()
    shop = Shop(project)
    steps = {shop.send: 30, shop.retry: 8, shop.delete_user: 2, shop.delete_event: 2, shop.load: 2}
    steps |= {shop.kill_server: 5, shop.job: 6, shop.check: 1}
    while shop.kills < KILLS:
        shop.rng.choices(list(steps), list(steps.values()))[0]()
    shop.check()
    project.trainer("compact")
    project.train()
    shop.check()
