"""Stepping one env, or a vector of them, through one shard of a run."""
