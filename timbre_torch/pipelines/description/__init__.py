"""How each note of a performance is played: its ornament, its inflections and its dynamics."""
