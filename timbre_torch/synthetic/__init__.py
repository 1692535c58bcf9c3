"""Generated material whose truth is known."""
