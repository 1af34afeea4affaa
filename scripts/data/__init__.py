"""Makers of the files that are kept in the repository: measurements for examples, and saved runs."""
