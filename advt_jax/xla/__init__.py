"""The storage and control flow that make a tree search fast under XLA. Nothing here knows of POMDPs."""
