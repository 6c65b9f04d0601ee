-- The trend: each item's primary events, and how many of them are recent. "Recent" means the newest tenth of a seeded
-- sample of those events. So an old export still has a trend, and a few events with wrong dates do not matter.
-- `history` has a row for each event, and `draw` is a hash of the event, as a number from 0 to 1.
WITH sample AS (
    SELECT time, row_number() OVER (ORDER BY time) - 1 AS place, count(*) OVER () AS size
    FROM history
    WHERE indicator = 0 AND time IS NOT NULL AND draw < $rate
),
recent AS (
    SELECT min(time) AS since FROM sample WHERE place = CAST(size * (1 - $recent_share) AS BIGINT)
),
-- Where no event has a time, all count as recent.
events AS (
    SELECT target, since IS NULL OR coalesce(time >= since, false) AS is_recent,
        row_number() OVER (PARTITION BY user_number, target ORDER BY place) AS nth
    FROM recent CROSS JOIN history
    WHERE indicator = 0
)
-- Only three of a user's recent events on an item count, so that one account cannot make a bestseller.
SELECT target, count(*) AS events, sum(CASE WHEN is_recent THEN 1 ELSE 0 END) AS recent_events
FROM events
WHERE nth <= 3 OR NOT is_recent
GROUP BY target
