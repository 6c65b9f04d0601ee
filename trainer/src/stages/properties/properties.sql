-- Property events and deletions, which are folded into each item's state and a list of erasures.
SELECT event, "entityType", "entityId", properties, "eventTime", "eventId", "creationTime", fault, file
FROM events
WHERE event IN ('$set', '$unset', '$delete', '$erase')
