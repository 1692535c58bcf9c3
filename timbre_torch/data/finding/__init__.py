"""Finding the notes of a collection from its folders, manifests and names, without decoding them.

`collection.read_collection` tells the layouts apart, and calls the reader of each.
"""
