"""A job: a question about a problem, how well and how to answer it, and where it runs."""
