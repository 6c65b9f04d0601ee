-- Property events, deletions and merges, which are folded into each item's state and into what is known of users.
SELECT event, "entityType", "entityId", "targetEntityType", "targetEntityId", properties, "eventTime", "eventId",
    "creationTime", fault, file
FROM events
WHERE event IN ('$set', '$unset', '$delete', '$merge', '$erase')
