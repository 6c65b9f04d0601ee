-- As Mahout does: a target with more users than the cap is sampled down to about the cap.
SELECT thin_popular_targets($job, block) FROM blocks
