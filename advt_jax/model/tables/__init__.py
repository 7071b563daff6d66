"""POMDPs that are given as tables, in the `.pomdp` files of Cassandra's format."""
