"""The two stages of learning, which collect experience and fit the networks to it."""
