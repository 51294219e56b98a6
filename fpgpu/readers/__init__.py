"""Text files as people save them: encodings, and columns of numbers."""
