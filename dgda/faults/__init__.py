"""Planning from fault records: what trips, what is isolated and restored when, and the indices that follow."""
