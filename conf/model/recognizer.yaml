_target_: timbre_torch.tasks.recognizer.RecognizerTask
_experiment_: timbre_torch.experiments.unseen.AcrossCollections
name: recognizer

version: 2  # 1 has four experts, and is trained on isolated notes alone
members: 4  # networks in the ensemble
width: 96
network_weight: 1
harmonic_weight: null  # null leaves these three experts out, but for version 1
source_filter_weight: null
cepstral_weight: null

rooms: 4  # copies of each training note, in simulated rooms
excerpts: 6  # and cut from phrases that are played on it
left_out: null  # collections that a network may leave out; null is all but the largest
epochs: 24
learning_rate: 0.004

unseen_roots: null  # collections that the report scores too; null is the demo notes
