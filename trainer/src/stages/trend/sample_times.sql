-- A seeded sample of the primary events' times. A quantile of it is what "recent" means, so an old export works, and a
-- few events with wrong dates do not matter.
SELECT sample_times($job, block) FROM blocks
