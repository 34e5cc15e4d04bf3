"""What measured trees say about each equation. Fits and a plot's own history both start from here."""
