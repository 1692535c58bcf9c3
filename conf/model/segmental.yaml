_target_: timbre_torch.tasks.segmental.SegmentalTask
_experiment_: timbre_torch.experiments.rounds.Rounds
name: segmental

method: null  # end_to_end; or two_stage, the paper's, if one of its options below is set
gradient_epochs: null  # 12 of fine-tuning on the labels; for two_stage, 0 of learning the segmenters
learning_rate: 0.02
num_rounds: 10  # of comparing segments with frames

# The options of two_stage, with what null stands for.
primitives: null  # nine lines; or each one's angles in degrees, such as [[-40,-40],[0,0],[10,60]]
min_seconds: null  # 0.23
max_seconds: null  # 2.6
num_durations: null  # 120
noise: null  # 0.1 radians
smoothing_seconds: null  # 0.2
pitch_span_cents: null  # 600, the change in a second that is 45 degrees
loudness_span_sones: null  # 5
segment_levels: null  # true: the HMMs see each segment's level, besides its primitive and duration
num_states: null  # 3
variance_floor: null  # 0.2
pitch_tracker: null  # hmm; or yin
