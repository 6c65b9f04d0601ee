"""The algorithm by sets and loops, as an answer that shares nothing with the product."""

from collections import Counter, defaultdict
from math import log


def llr(c, na, nb, n):
    """From the four cells and their expected values, which is not how the product computes it."""
    cells = [(c, na, nb), (na - c, na, n - nb), (nb - c, n - na, nb), (n - na - nb + c, n - na, n - nb)]
    return 2 * sum(seen * log(seen * n / (row * column)) for seen, row, column in cells if seen)


def matrices(rows, names, cap=500, min_events=1):
    """The counted users, and the users of each (event, target). Times must not tie at the cap."""
    primary = Counter(user for event, user, _, _ in rows if event == names[0])
    users = {user for user, events in primary.items() if events >= min_events}
    newest = defaultdict(dict)
    for event, user, target, time in rows:
        if user in users and event in names:
            newest[event, user][target] = max(time, newest[event, user].get(target, time))
    columns = defaultdict(set)
    for (event, user), times in newest.items():
        for target in sorted(times, key=times.get, reverse=True)[:cap]:
            columns[event, target].add(user)
    return users, columns


def candidates(users, columns, names, classic=False, min_llr=0):
    """By (item, event): every eligible target with its count and LLR."""
    found = defaultdict(dict)
    for (primary, item), a in columns.items():
        for (event, target), b in columns.items():
            c = len(a & b)
            if primary != names[0] or c == 0 or (event, target) == (primary, item):
                continue
            ratio = llr(c, len(a), len(b), len(users))
            if ratio >= max(1e-9, min_llr) and (classic or c * len(users) > len(a) * len(b)):
                found[item, event][target] = (c, ratio)
    return found
