"""Files that other programs read and write: SDIF and CSV."""
