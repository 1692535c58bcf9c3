"""Files and names that other programs read and write: SDIF, MIDI, SFZ, labels and tables."""
