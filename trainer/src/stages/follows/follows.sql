-- For a block of targets: each later item gets 1 / gap, over the roots of both steps' sizes. The sums are divided by
-- the target's events plus 20, and each target keeps its best.
SELECT top_successors($job, block) FROM blocks
