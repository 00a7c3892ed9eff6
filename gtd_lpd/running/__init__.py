"""Judging runs in an env: what is asked, the scores, their luck, and when to stop."""
