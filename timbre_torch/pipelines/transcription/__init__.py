"""Cutting a solo recording into notes, from the scores of the note finder's network."""
