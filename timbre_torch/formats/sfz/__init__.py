"""SFZ instruments, as described at https://sfzformat.com.

`regions.read_sfz` parses the text that `preprocessor` has expanded.
"""
