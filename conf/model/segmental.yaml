_target_: timbre_torch.tasks.segmental.SegmentalTask
_experiment_: timbre_torch.experiments.rounds.Rounds
name: segmental

primitives: null  # nine lines; or each one's angles in degrees, such as [[-40,-40],[0,0],[10,60]]
min_seconds: 0.23
max_seconds: 2.6
num_durations: 120
noise: 0.1  # radians
smoothing_seconds: 0.2
pitch_span_cents: 600  # the change in a second that is 45 degrees
loudness_span_sones: 5
segment_levels: true  # the HMMs see each segment's level, besides its primitive and duration
num_states: 3
variance_floor: 0.2
pitch_tracker: hmm  # or yin

gradient_epochs: 0  # of learning the primitives, noise, durations and transitions
learning_rate: 0.02
num_rounds: 10
