-- The users whom the fit may judge by: those with a step before their newest primary event, the most recent first,
-- and in case there are no times, a seeded choice of those with a primary event and any other.
SELECT users_to_hold_out($job, block) FROM blocks
