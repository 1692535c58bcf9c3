"""Where `fit` starts: the best of a few clusterings, after a short trial run of EM from each.

EM from states that are nearly alike stalls, and from one clustering it often keeps two states
merged and another split. Clusterings that use the order of the frames in different ways fail on
different data, so the best of them seldom does.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from timbre_torch.models.hmm import clustering, parameters
from timbre_torch.models.hmm.base import HMMBase
from timbre_torch.models.hmm.baum_welch import expected_statistics, mean_log_likelihoods
from timbre_torch.models.hmm.emissions.base import Emissions
from timbre_torch.models.hmm.parameters import ProbabilityTable, no_autocast
from timbre_torch.models.hmm.sequences import SequenceBatch

__all__: list[str] = []

_MAX_STATES = 32  # with more, trials cost much, and one merged pair matters little
_RESTART_STRIDE = 1_000_003  # between seeds, so that the restarts of nearby seeds differ
_MAX_PERMUTED_STATES = 7
_TRIAL_ITERATIONS = 4, 10  # for all clusterings, and then for the finalists
_FINALISTS = 2
_AVERAGING_WIDTHS = 5, 15  # frames
_PIECE_FRAMES = 50
_TIE = 1e-3  # nats a frame; an earlier trial wins a tie, so that rounding does not choose
_MIN_SMOOTHING = 1e-3  # so that a trial on some of the data rules out none of the rest
_FORBIDDEN_LOG_PROBABILITY = -10.0  # of a forbidden move, in ranking permutations


@torch.no_grad()
def reinitialise(
    model: HMMBase, batch: SequenceBatch, seed: int, max_iterations: int, *, restart: int = 0
) -> None:
    """Set all parameters but the frozen ones from `batch`, `seed` and the `restart`'s number."""
    seed += restart * _RESTART_STRIDE
    if restart and model._ordered:  # uniform segments would only repeat the first start
        segments = _random_segmentation(batch, model.num_states, seed)
        batch = batch._replace(states=batch.known_states_or(segments))
    for name, table in zip(model._count_names, model._tables(), strict=True):
        random = parameters.random_logits(*table.logits.shape, seed=seed)
        table.assign(random if name == "moves" else torch.zeros_like(random))
    model.initialise(**batch._replace(weights=None).as_arguments(), seed=seed)
    if _needs_trials(model, batch):
        with no_autocast(model.initial_logits):
            best = _best_trial(model, _subsample(model, batch), seed, max_iterations)
        model.load_state_dict(best.state_dict())


def uniform_segmentation(batch: SequenceBatch, num_states: int) -> Tensor:
    """States (batch, time) that follow each other in order, and last equally long."""
    time = torch.arange(batch.observations.shape[1], device=batch.lengths.device)
    return time * num_states // batch.lengths.clamp_min(num_states)[:, None]


def concatenate_frames(batch: SequenceBatch, emissions: nn.Module) -> tuple[Tensor, Tensor | None]:
    """The frames of all sequences end to end, and their mask, as `initialise` takes them."""
    valid = batch.frame_mask()
    frames = batch.observations[valid]
    observed = None if batch.observed is None else batch.observed[valid]
    if isinstance(emissions, Emissions) and not emissions.frame_wise:
        # With its last frame hidden, no sequence is taken for the past of the next.
        inner = torch.ones_like(frames[:, 0], dtype=torch.bool)
        inner[batch.lengths.cumsum(0)[:-1] - 1] = False
        observed = inner if observed is None else inner & observed.view(len(inner), -1).all(1)
    return frames, observed


def _random_segmentation(batch: SequenceBatch, num_states: int, seed: int) -> Tensor:
    """As `uniform_segmentation`, but each state lasts a random share of every sequence."""
    shares = 0.1 + torch.rand(num_states, generator=parameters.cpu_generator(seed)) ** 2
    ends = (shares.cumsum(0) / shares.sum())[:-1].to(batch.lengths.device)
    time = torch.arange(batch.observations.shape[1], device=batch.lengths.device)
    return torch.bucketize(time / batch.lengths[:, None], ends)


def _needs_trials(model: HMMBase, batch: SequenceBatch) -> bool:
    """Not if the order of the states or their labels leave nothing to cluster."""
    if model._ordered or not 1 < model.num_states <= _MAX_STATES:
        return False
    if not (isinstance(model.emissions, Emissions) and model._trains_emissions()):
        return False
    if batch.observations.shape[2:] != model.emissions._own_frame_shape:  # a subclass converts them
        return False
    return batch.states is None or bool((batch.states[batch.frame_mask()] < 0).any())


def _best_trial(model: HMMBase, sample: SequenceBatch, seed: int, max_iterations: int) -> HMMBase:
    """The likeliest copy of `model` after some EM, from its own start or a clustering."""
    trials = [_copy_for_trial(model)]
    for number, clusters in enumerate(_candidate_clusterings(model, sample, seed), 1):
        trials.append(_copy_for_trial(model))
        _initialise_from_clusters(trials[-1], sample, clusters, seed + number)
    for iterations, kept in zip(_TRIAL_ITERATIONS, (_FINALISTS, 1), strict=True):
        for _ in range(min(iterations, max_iterations)):
            for trial, statistics in zip(trials, expected_statistics(trials, sample), strict=True):
                trial.maximise(statistics)
        trials = _keep_likeliest(trials, sample, kept)
    return trials[0]


def _is_constrained(model: HMMBase) -> bool:
    """Whether the chain treats its states differently, so that their numbers matter."""
    starts, moves, *_ = model._tables()
    free = starts.possible().all() and moves.possible().all() and model.ends.all()
    return not (free and moves.logits.requires_grad)


def _subsample(model: HMMBase, batch: SequenceBatch) -> SequenceBatch:
    """About `MAX_FRAMES` of `batch`, evenly spread."""
    if batch.lengths.sum() <= clustering.MAX_FRAMES:
        return batch
    if not _is_constrained(model):  # else a piece could start or end where no sequence may
        batch = _cut_into_pieces(batch, _PIECE_FRAMES + getattr(model.emissions, "order", 0))
    step = max(1, int(batch.lengths.sum()) // clustering.MAX_FRAMES)
    # A random one of each `step`, since a fixed stride could alias with a period of the data.
    firsts = torch.arange(0, len(batch.lengths), step)
    rows = firsts + torch.randint(step, firsts.shape, generator=parameters.cpu_generator(0))
    return batch.select(rows.clamp_max(len(batch.lengths) - 1).to(batch.lengths.device))


def _cut_into_pieces(batch: SequenceBatch, size: int) -> SequenceBatch:
    time = torch.arange(batch.observations.shape[1], device=batch.lengths.device)
    rows, pieces = batch.frame_mask()[:, ::size].nonzero().T
    firsts = pieces * size
    at = rows[:, None], (firsts[:, None] + time[:size]).clamp_max(len(time) - 1)
    lengths = (batch.lengths[rows] - firsts).clamp_max(size)
    observed, states = (x if x is None else x[at] for x in (batch.observed, batch.states))
    weights = None if batch.weights is None else batch.weights[rows]
    return SequenceBatch(batch.observations[at], lengths, observed, states, weights)


def _candidate_clusterings(model: HMMBase, sample: SequenceBatch, seed: int) -> Iterator[Tensor]:
    """A cluster for each frame (frames,), in several ways."""
    frames, observed = concatenate_frames(sample, model.emissions)
    points, count = model.emissions._cluster_features(frames, observed), model.num_states
    yield model.emissions._cluster(frames, observed, seed + 1)
    yield clustering.cluster_by_bigrams(points, count, seed)
    components = model.emissions._num_components()
    if components > 1 and count * components <= clustering.MAX_EXCHANGED_CLUSTERS:
        yield clustering.cluster_by_exchange(points, count, components, seed)
    features = model.emissions._window_features(frames, observed)
    for width in _AVERAGING_WIDTHS:
        yield clustering.moving_average_k_means(features, count, width, seed)
    if _is_constrained(model):
        yield uniform_segmentation(sample, count)[sample.frame_mask()]


def _copy_for_trial(model: HMMBase) -> HMMBase:
    trial = parameters.copy_model(model)
    for module in (trial, trial.emissions):
        if hasattr(module, "smoothing"):
            module.smoothing = max(module.smoothing, _MIN_SMOOTHING)
    return trial


def _initialise_from_clusters(
    trial: HMMBase, sample: SequenceBatch, clusters: Tensor, seed: int
) -> None:
    """Give `trial` the emissions and transitions that `clusters` would have as states."""
    valid, count = sample.frame_mask(), trial.num_states
    follows = valid.nonzero()[:, 1] > 0
    if sample.states is not None and (sample.states[valid] >= 0).any():
        clusters = clustering.fill_unknown_states(sample.states[valid], clusters, count)
    elif _is_constrained(trial) and count <= _MAX_PERMUTED_STATES:
        clusters = _best_permutation(trial, clusters, follows)[clusters]
    frames, observed = concatenate_frames(sample, trial.emissions)
    trial.emissions.initialise(frames, clusters, observed, seed=seed)
    moves = clustering.bigram_counts(clusters, count, follows).to(trial.transition_logits)
    # A tenth is spread evenly, since EM is slow to revive a move that the clusters never made.
    trial._tables()[1].update(moves + 0.1 * moves.mean(1, keepdim=True) + 1)


def _best_permutation(model: HMMBase, clusters: Tensor, follows: Tensor) -> Tensor:
    """The state (clusters,) for each cluster under which the chain finds them likeliest."""
    count = model.num_states
    initial, transition = map(_fixed_log_probabilities, model._tables()[:2])
    moves = clustering.bigram_counts(clusters, count, follows)
    firsts = clusters[~follows].bincount(minlength=count)
    permutations = clusters.new_tensor(list(itertools.permutations(range(count))))
    scores = (transition[permutations[:, :, None], permutations[:, None]] * moves).sum((1, 2))
    return permutations[(scores + (initial[permutations] * firsts).sum(1)).argmax()]


def _fixed_log_probabilities(table: ProbabilityTable) -> Tensor:
    """Those of the entries that are forbidden or frozen. The rest are still random, and get 0."""
    is_fixed = ~table.possible() | (not table.logits.requires_grad)
    return table.log_probabilities().clamp_min(_FORBIDDEN_LOG_PROBABILITY).where(is_fixed, 0)


def _keep_likeliest(trials: list[HMMBase], sample: SequenceBatch, count: int) -> list[HMMBase]:
    """The `count` likeliest of `trials`, in their first order."""
    scores = mean_log_likelihoods(trials, sample).tolist()
    ranked = sorted(range(len(trials)), key=lambda at: _TIE * at - scores[at])
    return [trials[at] for at in sorted(ranked[:count])]
