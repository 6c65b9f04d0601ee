-- For a block of items: the 50 others whose tags agree most, by the squared cosine of the tags' idf weights.
SELECT most_alike($job, block) FROM blocks
