_target_: timbre_torch.tasks.recognizer.RecognizerTask
_experiment_: timbre_torch.experiments.unseen.AcrossCollections
name: recognizer

members: 4  # networks in the ensemble
width: 96

rooms: 4  # copies of each training note, in simulated rooms
excerpts: 6  # and cut from phrases that are played on it
left_out: null  # collections that a network may leave out; null is all but the largest
epochs: 24
learning_rate: 0.004

unseen_roots: null  # collections that the report scores too; null is the demo notes

# Other values train a superseded model: see docs/upgrading.md.
version: 2
network_weight: 1
harmonic_weight: null
source_filter_weight: null
cepstral_weight: null
