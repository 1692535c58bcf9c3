_target_: timbre_torch.tasks.sourcefilter.SourceFilterTask
_experiment_: timbre_torch.experiments.grid.CrossValidation
name: sourcefilter

num_partials: 32
max_hz: 10000
excitation: auto  # or sustained, impulsive
min_level_db: -30
level_segments: 5
level_order: 3
filter_octaves: null  # a semitone; for notes cut from recordings, the validation notes may choose less
filter_order: 4
dynamics: true
playable: true  # also learn the full band, noise, timing and vibrato

mode: online  # or offline, solve
optimizer: preconditioned  # or sgd, the paper's plain step
start: informed  # or random
smoothness: null  # 0.3, or likewise less
batch_size: null  # of each instrument in an online step: an eighth of the notes, or 1 for sgd
learning_rate: null  # the optimiser's own: 0.25, or 0.5 for sgd
momentum: null  # 0.8, or 0 for sgd

normalise_variance: true  # false plots eqs. 14-15 as the paper prints them
grid: null  # cross-validation, as in experiment=paper_sourcefilter
