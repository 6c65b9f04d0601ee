-- Turns targets into numbers, and spills the events into buckets so that each user's lie together.
-- Every row reaches the aggregate, which counts the skipped ones by their `SkipReason`.
SELECT spill_by_user(
    $job,
    event,
    "entityType",
    person,
    target_column($job, kind, "targetEntityId"),
    "countedTime",
    identity,
    rating,
    "creationTime",
    fault,
    CASE
        WHEN erased THEN 'Deleted'
        WHEN event IS NULL THEN 'NoEventName'
        WHEN kind IS NULL THEN 'NotInConfig'
        WHEN "entityId" IS NULL OR "entityId" = '' THEN 'NoUser'
        WHEN "targetEntityId" IS NULL OR "targetEntityId" = '' THEN 'NoTarget'
        WHEN "countedTime" < $since OR "countedTime" >= $until THEN 'OutsideWindow'
        WHEN rating IS NULL THEN 'NoRating'
    END
)
FROM events
