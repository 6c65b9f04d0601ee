-- The dictionary: every target of every kind of event. The trainer numbers them by kind and then in byte order,
-- and from here on a target is its number, the column that it has in the matrices.
SELECT kind, "targetEntityId" AS target
FROM events
WHERE kind IS NOT NULL AND NOT erased
GROUP BY kind, "targetEntityId"
