"""Running a task: the public functions, blocks of members, threads and memory."""
