"""What the event store should hold, worked out from a list of all that ever reached it."""

from dataclasses import dataclass
from datetime import UTC, datetime

IDS_PER_PERSON = 100


@dataclass
class Arrival:
    event: dict
    # The id of the import that brought it.
    owner: str | None = None


def key(event):
    names = ["eventId", "event", "entityId", "targetEntityId"]
    return (*(event.get(name, "") for name in names), str(event.get("properties", {})))


def is_backdated(event):
    return "eventTime" in event and datetime.fromisoformat(event["eventTime"]) < datetime.now(UTC)


def ids_in(event):
    return {event["entityId"], event["targetEntityId"]} if event["event"] == "$merge" else {event["entityId"]}


class Truth:
    def __init__(self):
        self.arrivals = []
        self.refused = set()

    def add(self, events, owner=None):
        self.arrivals += [Arrival(event, owner) for event in events]

    def undo(self, owner):
        """The merges that were refused stay refused."""
        self.replay()
        self.arrivals = [arrival for arrival in self.arrivals if arrival.owner != owner]

    def replay(self):
        """Returns the events that stand, in their order, and the set of each merged id's person."""
        standing = {}
        persons = {}
        deleted_until_now = set()

        def person(user):
            return persons.get(user, {user})

        def join(merge):
            ids = set().union(*map(person, ids_in(merge)))
            if len(ids) > IDS_PER_PERSON:
                self.refused.add(key(merge))
            if key(merge) not in self.refused:
                persons.update(dict.fromkeys(ids, ids))

        def keep_only(stays):
            gone = [standing.pop(name) for name, event in list(standing.items()) if not stays(event)]
            if any(event["event"] == "$merge" for event in gone):
                persons.clear()
                for merge in [event for event in standing.values() if event["event"] == "$merge"]:
                    join(merge)

        for event in [arrival.event for arrival in self.arrivals]:
            if event["event"] == "$erase":
                keep_only(lambda other, erased=event["eventId"]: other["eventId"] != erased)
            elif event["event"] == "$delete":
                ids = set(person(event["entityId"]))
                deleted_until_now |= set() if is_backdated(event) else ids
                keep_only(lambda other, ids=ids: not ids & ids_in(other))
            elif key(event) not in standing and not (is_backdated(event) and ids_in(event) & deleted_until_now):
                standing[key(event)] = event
                if event["event"] == "$merge":
                    join(event)
        return list(standing.values()), persons
