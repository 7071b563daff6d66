"""Planning whole episodes: the pure functions, one agent, and batched evaluation."""
