"""The reader for users' own files."""
