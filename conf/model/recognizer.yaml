_target_: timbre_torch.tasks.recognizer.RecognizerTask
_experiment_: timbre_torch.experiments.unseen.AcrossCollections
name: recognizer

members: 4  # networks in the committee
width: 96
network_weight: 1
harmonic_weight: 0.3
source_filter_weight: 0.2
cepstral_weight: 0.5

rooms: 4  # copies of each training note, in simulated rooms
epochs: 24
learning_rate: 0.004

unseen_roots: null  # collections that the report scores too; null is the demo notes
