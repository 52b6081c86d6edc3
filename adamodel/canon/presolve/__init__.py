"""Presolve on terms: what is best seen before the assignment, while the user's expressions are still whole."""
