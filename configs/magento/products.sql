-- The products that Magento Open Source 2 shows, with the values of its default store, whose id is 0.
-- In Adobe Commerce, the tables of values name a product by row_id in place of entity_id.
WITH attribute AS (
  SELECT a.attribute_id, a.attribute_code AS code, t.entity_type_code AS entity
  FROM eav_attribute AS a JOIN eav_entity_type AS t ON t.entity_type_id = a.entity_type_id
)
SELECT
  p.entity_id AS item_id,
  name.value AS title,
  -- Magento's price index includes special prices and catalogue rules. It also has the lowest price of a configurable,
  -- grouped or bundled product, which may have none of its own.
  -- The index may lack a product that is sold out. Its own price is used then, where 0 often stands for none.
  COALESCE(indexed.min_price, NULLIF(price.value, 0)) AS price,
  JSON_EXTRACT(IF(stock.is_in_stock = 0, 'false', 'true'), '$') AS in_stock,
  (
    SELECT JSON_ARRAYAGG(category.value)
    FROM catalog_category_product AS link
    JOIN catalog_category_entity_varchar AS category ON category.entity_id = link.category_id AND category.store_id = 0
      AND category.attribute_id = (SELECT attribute_id FROM attribute WHERE entity = 'catalog_category' AND code = 'name')
    WHERE link.product_id = p.entity_id
  ) AS categories
FROM catalog_product_entity AS p
JOIN catalog_product_entity_int AS status ON status.entity_id = p.entity_id AND status.store_id = 0
  AND status.attribute_id = (SELECT attribute_id FROM attribute WHERE entity = 'catalog_product' AND code = 'status')
JOIN catalog_product_entity_int AS visibility ON visibility.entity_id = p.entity_id AND visibility.store_id = 0
  AND visibility.attribute_id = (SELECT attribute_id FROM attribute WHERE entity = 'catalog_product' AND code = 'visibility')
LEFT JOIN catalog_product_entity_varchar AS name ON name.entity_id = p.entity_id AND name.store_id = 0
  AND name.attribute_id = (SELECT attribute_id FROM attribute WHERE entity = 'catalog_product' AND code = 'name')
LEFT JOIN catalog_product_entity_decimal AS price ON price.entity_id = p.entity_id AND price.store_id = 0
  AND price.attribute_id = (SELECT attribute_id FROM attribute WHERE entity = 'catalog_product' AND code = 'price')
-- The customer group 0 is for visitors who have not logged in.
LEFT JOIN catalog_product_index_price AS indexed ON indexed.entity_id = p.entity_id AND indexed.customer_group_id = 0
  -- Websites may differ in currency, so only the first one's prices are read.
  AND indexed.website_id = (SELECT MIN(website_id) FROM catalog_product_index_price)
LEFT JOIN cataloginventory_stock_item AS stock ON stock.product_id = p.entity_id AND stock.stock_id = 1
-- The status 1 means enabled.
WHERE status.value = 1
  -- Magento's related products use the same rule. A part without a page has a 1, and a product for search only a 3.
  AND visibility.value IN (2, 4)
