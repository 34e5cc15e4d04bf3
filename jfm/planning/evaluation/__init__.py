"""Trying plans out: the members that they meet, the compiled projection, and what is kept of a run."""
