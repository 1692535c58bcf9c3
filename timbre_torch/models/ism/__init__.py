"""The interpolating state model: a sequence as straight moves between a few states.

`model` is one sequence, `bank` a collection, `layer` a layer of a network and `codec` a small file.
`interpolation` has the paper's equations, and `fitting` the search.
"""
