-- The signal `alike`: for each item, the 50 others whose tags agree most. `tags` has a row for each tag of each item.
-- A tag's weight is ln(items / items with the tag), scaled so that the squares of an item's weights add up to 1.
-- The statement runs once for each block of items. It compares all pairs, whereas the fast function passes over most
-- holders of a very common tag, so in a large catalogue the two may differ in the last places of a list.
WITH cosines AS (
    SELECT a.item AS target, b.item, a.salt, sum_in_order(array_agg(a.weight * b.weight ORDER BY a.tag)) AS cosine
    FROM tags AS a JOIN tags AS b ON a.tag = b.tag
    WHERE a.item >= $first AND a.item < $end AND a.item <> b.item
    GROUP BY a.item, b.item, a.salt
),
-- Among equals a hash decides, so that the same few items are not everyone's neighbours.
ranked AS (
    SELECT target, item, cosine * cosine AS weight,
        CAST(row_number() OVER (PARTITION BY target ORDER BY cosine * cosine DESC, item * salt % 4294967296) AS BIGINT) AS place
    FROM cosines
)
SELECT target, place, item, weight FROM ranked WHERE place <= 50 AND weight >= 1e-9
