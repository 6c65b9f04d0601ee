-- Each item's primary events since the time from which the newest tenth of them lie.
SELECT count_recent_events($job, block) FROM blocks
