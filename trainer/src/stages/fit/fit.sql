-- For a block of held-out users: their best candidates under the blend so far, with what each signal gives each one.
-- The lists come from a model that has not seen the held-out events.
SELECT gather_candidates($job, block) FROM blocks
