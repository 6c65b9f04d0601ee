-- WooCommerce's sales, from its order tables (the default since version 8.2). Change wp_ if your tables start otherwise.
SELECT
  line.order_item_id AS `key`,
  -- Every guest has the customer 0, so a guest's order counts as a user of its own.
  IF(o.customer_id > 0, CAST(o.customer_id AS CHAR), CONCAT('order-', o.id)) AS user_id,
  -- For a size or a colour, this is the product that it belongs to.
  product.meta_value AS item_id,
  'purchase' AS event,
  o.date_created_gmt AS time,
  -- A refund's line names the line that it takes back, and has a negative quantity.
  CAST(ordered.meta_value AS DECIMAL(19, 4)) + (
    SELECT COALESCE(SUM(CAST(refunded.meta_value AS DECIMAL(19, 4))), 0)
    FROM wp_wc_orders AS refund
    JOIN wp_woocommerce_order_items AS back ON back.order_id = refund.id
    JOIN wp_woocommerce_order_itemmeta AS link
      ON link.order_item_id = back.order_item_id AND link.meta_key = '_refunded_item_id'
    JOIN wp_woocommerce_order_itemmeta AS refunded
      ON refunded.order_item_id = back.order_item_id AND refunded.meta_key = '_qty'
    WHERE refund.parent_order_id = o.id AND link.meta_value = line.order_item_id
  ) AS quantity,
  -- A line stores only its total, which is after coupons and before tax. A refund does not change that total.
  CAST(total.meta_value / ordered.meta_value AS DECIMAL(19, 4)) AS price
FROM wp_wc_orders AS o
JOIN wp_woocommerce_order_items AS line ON line.order_id = o.id
JOIN wp_woocommerce_order_itemmeta AS product
  ON product.order_item_id = line.order_item_id AND product.meta_key = '_product_id'
JOIN wp_woocommerce_order_itemmeta AS ordered
  ON ordered.order_item_id = line.order_item_id AND ordered.meta_key = '_qty'
LEFT JOIN wp_woocommerce_order_itemmeta AS total
  ON total.order_item_id = line.order_item_id AND total.meta_key = '_line_total'
-- A refund is a row of this table too.
WHERE o.type = 'shop_order'
  -- These orders are paid. If a plugin gives paid orders another status, such as wc-shipped, add it here.
  AND o.status IN ('wc-processing', 'wc-completed')
  -- Shipping, fees, taxes and coupons are lines of other types.
  AND line.order_item_type = 'line_item'
  -- A product that has been deleted leaves a 0.
  AND product.meta_value > 0
  AND o.date_created_gmt >= $since
-- A line counts while the customer keeps some of it.
HAVING quantity > 0
