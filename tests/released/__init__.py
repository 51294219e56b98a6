"""What commit 778ae28 offered and stored, which later releases must keep."""
