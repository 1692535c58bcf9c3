"""What exists only for earlier releases: moved names, old defaults and superseded models.

Today's code reaches it only through loading, the released constructors and `compat.moved`.
"""
