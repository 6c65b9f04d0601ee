-- Numbers become text again: one Parquet file of the model for each block of items.
SELECT write_correlators($job, block) FROM blocks
