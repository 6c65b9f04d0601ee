-- The weight of every correlator. For `learned`, each item's column is regressed on its correlators' columns.
SELECT weigh_correlators($job, block) FROM blocks
