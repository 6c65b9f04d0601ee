-- The first half of the method: from events to the user-by-target matrices, A for the primary event (indicator 0) and
-- a B for each other. `usage` has a row for each event. `tiebreak` and `draw` are seeded hashes of the user and the
-- target, the second as a number from 0 to 1, and `cap` is the indicator's maxEventsPerEventType.
-- `held_out` is 1 for the targets of a user that the fit hides, in a count that must not see them.
WITH distinct_targets AS (
    SELECT user_number, indicator, target, cap, tiebreak, draw, held_out, max(time) AS latest, count(*) AS events
    FROM usage
    GROUP BY user_number, indicator, target, cap, tiebreak, draw, held_out
),
of_users AS (
    SELECT *,
        sum(CASE WHEN indicator = 0 THEN events ELSE 0 END) OVER (PARTITION BY user_number) AS primary_events,
        row_number() OVER (PARTITION BY user_number, indicator ORDER BY latest DESC, tiebreak) AS place
    FROM distinct_targets
),
-- The users who count, each with their newest targets.
newest AS (
    SELECT user_number, indicator, target, cap, draw, held_out, place
    FROM of_users
    WHERE primary_events >= $min_events AND place <= cap
),
-- `classic` also samples each popular target down to about the cap.
thinned AS (
    SELECT *, held_out = 0 AND (NOT $thins OR draw * count(*) OVER (PARTITION BY target) < cap) AS kept FROM newest
),
totalled AS (
    SELECT *, sum(CASE WHEN kept THEN 1 ELSE 0 END) OVER (PARTITION BY target) AS users FROM thinned
)
-- Each user who counts has one newest primary target, so the last argument adds up to the N of the LLR.
SELECT store_cells($job, user_number, target, users, kept, indicator = 0 AND place = 1) FROM totalled
