-- The products that WooCommerce lists in its shop. Change wp_ if your tables start otherwise.
SELECT
  p.ID AS item_id,
  -- WordPress may store a title or a category as HTML, as in "Tea &amp; Coffee", but rules use the name as shown.
  -- The ampersand comes last, so that no text is decoded twice.
  REPLACE(REPLACE(REPLACE(REPLACE(REPLACE(p.post_title,
    '&lt;', '<'), '&gt;', '>'), '&quot;', '"'), '&#039;', ''''), '&amp;', '&') AS title,
  -- This price includes a current sale. For a variable or grouped product, it is that of the cheapest choice.
  lookup.min_price AS price,
  -- A product on backorder can still be bought.
  JSON_EXTRACT(IF(lookup.stock_status = 'outofstock', 'false', 'true'), '$') AS in_stock,
  (
    SELECT JSON_ARRAYAGG(REPLACE(REPLACE(REPLACE(REPLACE(REPLACE(term.name,
      '&lt;', '<'), '&gt;', '>'), '&quot;', '"'), '&#039;', ''''), '&amp;', '&'))
    FROM wp_term_relationships AS link
    JOIN wp_term_taxonomy AS kind ON kind.term_taxonomy_id = link.term_taxonomy_id
    JOIN wp_terms AS term ON term.term_id = kind.term_id
    WHERE link.object_id = p.ID AND kind.taxonomy = 'product_cat'
  ) AS categories
FROM wp_posts AS p
LEFT JOIN wp_wc_product_meta_lookup AS lookup ON lookup.product_id = p.ID
-- Sizes and colours are posts of the type product_variation.
WHERE p.post_type = 'product'
  -- Private, scheduled and draft products have other statuses.
  AND p.post_status = 'publish'
  -- This term marks hidden products and those for search only. WooCommerce's related products leave them out too.
  AND NOT EXISTS (
    SELECT 1
    FROM wp_term_relationships AS link
    JOIN wp_term_taxonomy AS kind ON kind.term_taxonomy_id = link.term_taxonomy_id
    JOIN wp_terms AS term ON term.term_id = kind.term_id
    WHERE link.object_id = p.ID AND kind.taxonomy = 'product_visibility' AND term.name = 'exclude-from-catalog'
  )
