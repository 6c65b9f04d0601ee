-- The second half of the method: A'A and A'B, the LLR and the top k. `cells` has a row for each 1 that matrices.sql
-- gave, with the number of users of its target and the settings of its indicator. The statement runs once for each
-- block of items.
WITH a AS (
    SELECT * FROM cells WHERE indicator = 0 AND target >= $first_item AND target < $end_item
),
pairs AS (
    SELECT a.target AS item, b.indicator, b.target, a.users AS na, b.users AS nb, b.keep, b.min_llr, count(*) AS c
    FROM a JOIN cells AS b ON a.user_number = b.user_number
    GROUP BY a.target, b.indicator, b.target, a.users, b.users, b.keep, b.min_llr
),
scored AS (
    SELECT *, llr(c, na, nb, $users) AS llr FROM pairs
),
judged AS (
    SELECT *, item <> target AND llr >= 1e-9 AND llr >= min_llr AND ($keep_repelled OR c * $users > na * nb) AS eligible
    FROM scored
),
ranked AS (
    SELECT *, row_number() OVER (PARTITION BY item, indicator ORDER BY eligible DESC, llr DESC, target) AS place
    FROM judged
)
-- Every pair reaches the aggregate, so that the sum of c can be checked against the matrices.
SELECT store_correlators($job, item, target, c, llr, eligible AND place <= keep) FROM ranked
