-- The table `bought_together`: for each item, the 50 others that share the most surprising number of orders with it.
-- An order is a user's primary events with gaps of at most 30 minutes. `history` has a row for each event, and `place`
-- counts a user's events from the newest. The statement runs once for each block of items.
WITH repeats AS (
    SELECT user_number, place, target, time, row_number() OVER (PARTITION BY user_number, target ORDER BY place) AS nth
    FROM history
    WHERE indicator = 0 AND time IS NOT NULL
),
-- Only a user's newest three events on an item count, so that one account cannot fill a page.
gaps AS (
    SELECT user_number, place, target,
        CASE WHEN lag(time) OVER (PARTITION BY user_number ORDER BY place) - time > 1800000 THEN 1 ELSE 0 END AS starts_order
    FROM repeats
    WHERE nth <= 3
),
distinct_items AS (
    SELECT user_number, order_number, target, min(place) AS place
    FROM (SELECT *, sum(starts_order) OVER (PARTITION BY user_number ORDER BY place) AS order_number FROM gaps)
    GROUP BY user_number, order_number, target
),
-- A giant order counts as several of 100 items, since an order costs the square of its size.
lines AS (
    SELECT user_number, target,
        order_number * 1000 + CAST(row_number() OVER (PARTITION BY user_number, order_number ORDER BY place) - 1 AS BIGINT) / 100 AS order_id
    FROM distinct_items
),
totals AS (
    SELECT count(*) AS all_orders, sum(size) AS all_lines FROM (SELECT count(*) AS size FROM lines GROUP BY user_number, order_id)
),
counted AS (
    SELECT *, count(*) OVER (PARTITION BY target) AS orders FROM lines
),
pairs AS (
    SELECT a.target, b.target AS item, a.orders, b.orders AS item_orders, count(*) AS c
    FROM counted AS a JOIN counted AS b ON a.user_number = b.user_number AND a.order_id = b.order_id
    WHERE a.target >= $first AND a.target < $end AND a.target <> b.target
    GROUP BY a.target, b.target, a.orders, b.orders
),
-- Chance is reckoned by the other lines in the target's orders, and by those orders themselves. The greater counts.
expected AS (
    SELECT target, item, CAST(c AS DOUBLE) AS c, greatest(
        CAST(sum(c) OVER (PARTITION BY target) AS DOUBLE) * item_orders / all_lines,
        CAST(orders AS DOUBLE) * item_orders / all_orders
    ) AS e
    FROM totals CROSS JOIN pairs
),
ranked AS (
    SELECT *, CAST(row_number() OVER (PARTITION BY target ORDER BY ratio DESC, item) AS BIGINT) AS place
    FROM (SELECT target, item, c * ln(c / e) - (c - e) AS ratio FROM expected WHERE c >= 2 AND c > e)
)
SELECT target, place, item, CAST(ratio AS FLOAT) AS weight FROM ranked WHERE place <= 50 AND ratio >= 1e-9
