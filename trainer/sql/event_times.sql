-- For evaluation's split by time: the times of the primary events, or of a repeatable sample of them.
SELECT "eventTime"
FROM events
WHERE kind = 0 AND NOT erased AND "eventTime" >= $since AND "eventTime" < $until
ORDER BY shuffled("eventTime")
LIMIT 200000
