"""Results on disk: one description of their content, and a writer for each format."""
