-- Turns targets into numbers, and spills the events into buckets so that each user's lie together.
-- Every row reaches the aggregate, which counts the skipped ones by reason.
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
    CASE
        WHEN erased THEN 'deleted'
        WHEN fault IS NOT NULL THEN fault
        WHEN event IS NULL THEN 'no event name'
        WHEN kind IS NULL THEN 'not named in the config'
        WHEN "entityId" IS NULL OR "entityId" = '' THEN 'no user'
        WHEN "targetEntityId" IS NULL OR "targetEntityId" = '' THEN 'no target'
        WHEN "countedTime" < $since OR "countedTime" >= $until THEN 'outside eventWindow'
        WHEN rating IS NULL THEN 'no rating'
    END
)
FROM events
