_target_: timbre_torch.tasks.hmm.HMMTask
name: hmm

features: mel  # or paper
num_states: 4
topology: left-to-right  # or ergodic
max_skip: 0
emissions: gaussian  # or codebook, or codebooks for one for each instrument
num_components: 2
covariance: full  # or diagonal
variance_floor: 0.05
num_codewords: 73

max_transposition: 2  # semitones: training also uses copies up to so much higher and lower
em_iterations: 6
tolerance: 0.001  # nats a frame
gradient_epochs: 3  # of discriminative fine-tuning
learning_rate: 0.01
batch_size: 64
