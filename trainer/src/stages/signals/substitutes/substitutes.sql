-- The table `substitutes`: for each item, the 30 others that could best take its place. The weight is
-- likeness × (recent sales + 1)^0.3 × (shared customers + 1)^0.3, where likeness is that of `alike.sql`.
-- `tags` has a row for each tag of each item, and its `target` is the item's number in `history`.
-- The statement runs once for each block of items. The casts repeat the fast function's rounding.
WITH cosines AS (
    SELECT a.item AS source, b.item, a.salt, a.target AS own_target, b.target AS other_target, b.recent_sales,
        sum_in_order(array_agg(a.weight * b.weight ORDER BY a.tag)) AS cosine
    FROM tags AS a JOIN tags AS b ON a.tag = b.tag
    WHERE a.item >= $first AND a.item < $end AND a.item <> b.item
    GROUP BY a.item, b.item, a.salt, a.target, b.target, b.recent_sales
),
-- Shared customers are counted only for the 100 that are best without them.
ordered AS (
    SELECT *, row_number() OVER (PARTITION BY source ORDER BY score DESC, item * salt % 4294967296) AS first_place
    FROM (SELECT *, cosine * cosine * CAST(power(CAST(recent_sales + 1 AS DOUBLE), 0.3) AS FLOAT) AS score FROM cosines)
),
customers AS (
    SELECT DISTINCT user_number, target FROM history WHERE indicator = 0
),
shared AS (
    SELECT source, item, score, first_place, count(b.user_number) AS users
    FROM ordered
    LEFT JOIN customers AS a ON a.target = own_target
    LEFT JOIN customers AS b ON b.target = other_target AND b.user_number = a.user_number
    WHERE first_place <= 100 AND score >= 1e-9
    GROUP BY source, item, score, first_place
),
ranked AS (
    SELECT *, CAST(row_number() OVER (PARTITION BY source ORDER BY weight DESC, first_place) AS BIGINT) AS place
    FROM (SELECT *, score * CAST(power(CAST(users + 1 AS DOUBLE), 0.3) AS FLOAT) AS weight FROM shared)
)
SELECT source, place, item, weight FROM ranked WHERE place <= 30
