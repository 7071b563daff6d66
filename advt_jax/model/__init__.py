"""What a user writes: problems, action spaces and their parameters."""
