"""Log formats, their columns, and the episodes in their rows."""
