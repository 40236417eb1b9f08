"""Long calls in chunks: on an executor, with a checkpoint, or as one shard of a job array."""
