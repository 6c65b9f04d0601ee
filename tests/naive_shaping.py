"""Shaping by lists and loops, from whole rankings."""

from math import floor


def as_list(value):
    return value if isinstance(value, list) else [] if value is None else [value]


def shape(ranking, properties, limits, pins, promotions):
    """`limits` are (property, most), `pins` are by position, and `promotions` are (share, ranking)."""
    taken = []

    def fits(item):
        return item not in taken and all(
            sum(value in as_list(properties[other].get(name)) for other in taken) < most
            for name, most in limits
            for value in as_list(properties[item].get(name))
        )

    def take(candidates):
        item = next(filter(fits, candidates), None)
        taken.extend([item] if item else [])
        return item

    pinned = {place: item for place, item in sorted(pins.items()) if item in ranking and take([item])}
    results = []
    given = [0] * len(promotions)
    while True:
        place = len(results)
        due = [at for at, (share, _) in enumerate(promotions) if floor(share * (place + 1) + 1e-9) > given[at]]
        if place in pinned:
            results.append((pinned[place], "pin"))
            continue
        if due:
            given[due[0]] += 1
        if due and (item := take(promotions[due[0]][1])):
            results.append((item, "promote"))
        elif item := take(ranking):
            results.append((item, None))
        else:
            return results + [(item, "pin") for at, item in pinned.items() if at > place]
