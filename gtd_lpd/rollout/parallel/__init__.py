"""Running shards in other processes."""
