_target_: timbre_torch.tasks.ism.ISMTask
_experiment_: timbre_torch.experiments.k_means.AgainstKMeans
name: ism

num_states: 5
method: refined  # or the paper's grouped, basic
node_price: 0  # the summed squared error, in dB², that a node must save
max_nodes: null
max_transition: 256  # frames
range_db: 60  # of the features, under each note's highest level

# The test notes are also fitted with these.
compare_states: []
compare_methods: [grouped]
