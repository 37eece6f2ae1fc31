"""`study`: tune contenders on a user's own training function, then run fresh seeds."""
