"""What a sweep is to run: its file, its cells and what they compute."""
