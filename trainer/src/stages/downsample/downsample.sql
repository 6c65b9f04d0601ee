-- For each user: drop duplicates, count for the rankings, and write the history that serving reads. Users with
-- enough primary events become rows of A and B, with their newest distinct targets of each kind.
SELECT downsample($job, block) FROM blocks
