-- For each target: its events, and the items that came within five steps after one. That sizes the blocks.
SELECT count_successors($job, block) FROM blocks
