-- Magento 2's sales. An item is known by its product's id, since a line's SKU is that of the chosen size or colour.
WITH line AS (
  SELECT
    item_id AS line_id,
    order_id,
    product_id,
    -- A grouped product has no line of its own. Each of its parts has one, whose options name the group.
    -- Old orders may have options that are not JSON, which MySQL would refuse to read.
    CASE WHEN JSON_VALID(product_options) THEN
      CAST(JSON_UNQUOTE(JSON_EXTRACT(product_options, '$.super_product_config.product_id')) AS UNSIGNED)
    END AS group_id,
    qty_ordered - COALESCE(qty_refunded, 0) - COALESCE(qty_canceled, 0) AS kept
  FROM sales_order_item
  -- A configurable product or a bundle has further lines for its parts.
  WHERE parent_item_id IS NULL AND product_id IS NOT NULL
)
SELECT
  MIN(line.line_id) AS `key`,
  -- A guest has no customer, so a guest's order counts as a user of its own.
  COALESCE(CAST(o.customer_id AS CHAR), CONCAT('order-', o.entity_id)) AS user_id,
  COALESCE(line.group_id, MIN(line.product_id)) AS item_id,
  'purchase' AS event,
  o.created_at AS time,
  SUM(line.kept) AS quantity
FROM sales_order AS o
JOIN line ON line.order_id = o.entity_id
-- In the other states, an order awaits payment or review, or is on hold, cancelled or refunded.
WHERE o.state IN ('processing', 'complete')
  AND o.created_at >= $since
-- The parts of a group are one purchase, or a set of five would seem to sell five times as often.
GROUP BY o.entity_id, o.customer_id, o.created_at, line.group_id, IF(line.group_id IS NULL, line.line_id, 0)
-- A purchase counts while the customer keeps some of it.
HAVING quantity > 0
