-- What join/pairs.sql states, without materialising the pairs: for each item of a block, walk its users' rows of B
-- into a dense counter, score by LLR, and keep the top k of each indicator.
SELECT top_correlators($job, block) FROM blocks
