"""Hidden Markov models.

`base` has the parameters and inference, and `model` adds training to make `HiddenMarkovModel`.
EM is in `baum_welch`, and its starting point in `initialisation`. The dynamic programs themselves
are in `timbre_torch.inference`.
"""
