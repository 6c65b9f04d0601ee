-- The signal `follows`: for each target, the items that users went on to within five steps. A step is all of a user's
-- events at one time. `history` has a row for each event, and `place` counts a user's events from the newest.
-- The statement runs once for each block of targets. The casts repeat the fast function's rounding.
WITH repeats AS (
    SELECT *, row_number() OVER (PARTITION BY user_number, target ORDER BY place) AS nth
    FROM history
    WHERE time IS NOT NULL AND place <= 2000
),
-- Only a user's newest three primary events on an item count, so that one account cannot make a pair.
stepped AS (
    SELECT user_number, indicator, target, keep,
        CAST(dense_rank() OVER (PARTITION BY user_number ORDER BY time DESC) AS BIGINT) AS steps_back,
        row_number() OVER (PARTITION BY user_number, time ORDER BY place) AS place_in_step
    FROM repeats
    WHERE indicator > 0 OR nth <= 3
),
-- An event in a large step says less about what comes next, so it counts by one over the root of the step's size.
events AS (
    SELECT user_number, indicator, target, keep, steps_back,
        CAST(1 AS FLOAT) / CAST(sqrt(count(*) OVER (PARTITION BY user_number, steps_back)) AS FLOAT) AS scale
    FROM stepped
    WHERE place_in_step <= 100
),
earlier AS (
    SELECT *, count(*) OVER (PARTITION BY target) AS events FROM events WHERE target >= $first AND target < $end
),
-- Each later item gets a share that falls with the gap. Shares are whole multiples of 2^-24, so their sum is exact.
pairs AS (
    SELECT a.target, b.target AS item, a.keep, a.events,
        sum(CAST(CAST(16777216 AS FLOAT) * a.scale * b.scale / CAST(a.steps_back - b.steps_back AS FLOAT) AS BIGINT)) AS shares
    FROM earlier AS a JOIN events AS b ON a.user_number = b.user_number
    WHERE b.indicator = 0 AND b.target <> a.target AND a.steps_back - b.steps_back BETWEEN 1 AND 5
    GROUP BY a.target, b.target, a.keep, a.events
),
ranked AS (
    SELECT *, CAST(row_number() OVER (PARTITION BY target ORDER BY shares DESC, item) AS BIGINT) AS place FROM pairs
)
-- The 20 keeps a rare target's few successors from looking certain.
SELECT target, place, item, CAST(CAST(shares AS DOUBLE) / 16777216 / (events + 20) AS FLOAT) AS weight
FROM ranked
WHERE place <= keep
