_target_: timbre_torch.tasks.partials.PartialsTask
_experiment_: timbre_torch.experiments.links.Links
name: partials

# Where training starts. Its result is the default of PartialTracker.
mu: 0.3
sigma_f: 15  # Hz
sigma_a: 1
sigma_fn: 15  # Hz
sigma_an: 0.5

num_frames: 5  # of the sliding window, and of the shortest partial
max_tracks: null
max_crossings: null
max_slope_hz: null  # in a second; null is what the analysis window can show
max_relative_slope: 1
gate: 1.5
beam: 8
normalise: false
join_crossings: true
mend: true  # close gaps and undo jumps, guided by tracks that move in proportion
refinements: 2

num_scenes: 40
test_scenes: 20
epochs: 10
learning_rate: 0.03
missed_link_cost: 4  # against a false link's

paper_cases: false
percussion_file: null  # for the paper's cases; null is a demo piano note
speech_file: null  # null is a synthetic /sa/
