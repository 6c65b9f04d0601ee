-- For evaluation's split by time: the times of the primary events, or of a repeatable sample of them.
SELECT "countedTime"
FROM events
WHERE kind = 0 AND NOT erased AND "countedTime" >= $since AND "countedTime" < $until
ORDER BY shuffled("countedTime")
LIMIT 200000
