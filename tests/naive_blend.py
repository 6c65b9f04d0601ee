"""`blended` by dictionaries and loops, from rows of event, user, target and time."""

from collections import Counter, defaultdict
from math import exp, log, sqrt

BASES = [0, 0.6, 0.9, 1]


def steps_of(rows, user):
    """Sets of (event, target), newest first."""
    by_time = defaultdict(set)
    for event, own, target, time in rows:
        if own == user:
            by_time[time].add((event, target))
    return [by_time[time] for time in sorted(by_time, reverse=True)]


def counted(rows):
    """Each user's newest three events on each target."""
    seen = Counter()
    for row in sorted(set(rows), key=lambda row: -row[3]):
        seen[row[:3]] += 1
        if seen[row[:3]] <= 3:
            yield row


def follows(rows, primary):
    """By (event, target, item)."""
    shares = Counter()
    counts = Counter()
    for user in {row[1] for row in rows}:
        steps = steps_of(rows, user)[::-1]
        for at, step in enumerate(steps):
            counts.update(step)
            for gap, later in enumerate(steps[at + 1 : at + 6], 1):
                for source in step:
                    for event, item in later - {source}:
                        if event == primary:
                            shares[*source, item] += 1 / gap / sqrt(len(step) * len(later))
    return {key: share / (counts[key[:2]] + 20) for key, share in shares.items()}


def alike(tags):
    """By (target, item), from each item's set of tags."""
    holders = Counter(tag for own in tags.values() for tag in own)
    squares = {tag: log(len(tags) / count) ** 2 for tag, count in holders.items()}

    def total(some):
        return sum(squares[tag] for tag in some)

    pairs = [(a, b) for a in tags for b in tags if a != b and total(tags[a] & tags[b])]
    return {(a, b): total(tags[a] & tags[b]) ** 2 / total(tags[a]) / total(tags[b]) for a, b in pairs}


def factors(rows, primary, blend):
    bought = {row[1:] for row in rows if row[0] == primary}
    since = sorted(time for *_, time in bought)[int(0.9 * len(bought))]
    events = Counter(item for _, item, _ in bought)
    recent = Counter(item for _, item, time in bought if time >= since)
    users = Counter(item for _, item in {row[:2] for row in bought})
    centre = sum(log(count + 5) for count in users.values()) / len(users)
    share = recent.total() / events.total()
    return {
        item: exp(blend["popularityPower"] * (log(users[item] + 5) - centre))
        * ((recent[item] + 1) / (share * events[item] + 1)) ** blend["trendPower"]
        for item in events
    }


def weights_by_channel(rows, primary, together, tags):
    """Functions of an event, a target and an item. `together` is by (item, event, target)."""
    after = follows(rows, primary)
    like = alike(tags)
    users = Counter(item for _, item in {row[1:3] for row in rows if row[0] == primary})

    def reverse(_, target, item):
        if together.get((item, primary, target)):
            return 0
        return 0.3 * together.get((target, primary, item), 0) * users[item] / max(users[target], 1)

    return {
        "together": lambda event, target, item: together.get((item, event, target), 0),
        "reverse": reverse,
        "follows": lambda *key: after.get(key, 0),
        "alike": lambda _, target, item: like.get((target, item), 0),
        "again": lambda _, target, item: target == item,
    }


def scores(steps, blend, weights, factor_of):
    found = Counter()
    for decay in blend["decays"]:
        event = decay["indicator"]
        channel = decay["channel"]
        seen = set()
        for back, step in enumerate(steps):
            strength = sum(share * base**back for share, base in zip(decay["mix"], BASES, strict=True))
            for target in {target for name, target in step if name == event} - seen:
                for item, factor in factor_of.items():
                    found[item] += factor * strength * weights[channel](event, target, item)
                if channel != "again":
                    seen.add(target)
    return found
