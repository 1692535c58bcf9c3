"""Clusterings of frames into states, from which EM starts.

Frames come as `points` (frames, dimensions), in the order of time.
"""

import itertools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.errors import require
from timbre_torch.models.codebook import Codebook
from timbre_torch.models.hmm.parameters import cpu_generator

__all__: list[str] = []

MAX_FRAMES = 10_000  # more do not make a better start
_CELLS_A_STATE, _MAX_CELLS = 6, 64
_BIGRAM_STARTS, _BIGRAM_ITERATIONS = 16, 100
MAX_EXCHANGED_CLUSTERS, _EXCHANGE_STARTS = 32, 6
_REGRESSION_STARTS, _REGRESSION_ITERATIONS, _REGRESSION_FRAMES = 8, 20, 2000
_WEIGHTING_FRAMES, _WEIGHTING_ITERATIONS = 500, 4
_MIN_WEIGHT_RATIO, _MAX_WEIGHT_RATIO = 3, 25  # of the features' within-cluster variances


def subsample_indices(count: int, seed: int) -> Tensor:
    """The numbers of at most `MAX_FRAMES` of `count` frames, in a random order."""
    return torch.randperm(count, generator=cpu_generator(seed))[:MAX_FRAMES]


def impute_mean(frames: Tensor, observed: Tensor | None) -> Tensor:
    """Finite `frames`, with each feature's mean where it is not `observed`."""
    if observed is not None:
        average = frames.where(observed, torch.nan).nanmean(0).nan_to_num()
        frames = frames.where(observed, average)
    require(frames.isfinite().all(), "the observations hold NaN or infinite values")
    return frames


def nonzero_variance(variance: Tensor, mean: Tensor) -> Tensor:
    """The variance, or 1 for a feature that is constant but for rounding."""
    return variance.where(variance > (1e-6 * mean).square() + 1e-30, 1)


def standardise(frames: Tensor) -> Tensor:
    """Each feature with a mean of 0 and a variance of 1."""
    variance, mean = torch.var_mean(frames, 0, correction=0)
    return (frames - mean) / nonzero_variance(variance, mean).sqrt()


def k_means(points: Tensor, count: int, seed: int, num_starts: int = 3) -> Tensor:
    """The number (frames,) of each point's cluster."""
    codebook = Codebook(count, points.shape[1]).to(points)
    sample = points[:: math.ceil(len(points) / MAX_FRAMES)]
    return codebook.fit(sample, num_starts=num_starts, max_iterations=10, seed=seed)(points)


def feature_weighted_k_means(points: Tensor, count: int, seed: int) -> Tensor:
    """Clusters with each feature in units of its spread within clusters, not of its whole spread.

    Among many standardised features, k-means gains about as much by splitting one that is noise as
    by finding the clusters in another.
    """
    sample = subsample_indices(len(points), seed)[:_WEIGHTING_FRAMES]
    within = _within_cluster_variance(points[sample], count)
    if within.max() <= _MIN_WEIGHT_RATIO * within.min():  # no feature stands out
        return k_means(points, count, seed)
    within = within.clamp_min(within.max() / _MAX_WEIGHT_RATIO + 1e-6)
    return k_means(points / within.sqrt(), count, seed, num_starts=2)


def moving_average_k_means(points: Tensor, count: int, width: int, seed: int) -> Tensor:
    """Clusters of the means over an odd `width` of frames, for states that last so long."""
    means = F.avg_pool1d(points.T[None], width, 1, width // 2)[0].T
    return k_means(means.contiguous(), count, seed)


def cluster_by_bigrams(points: Tensor, count: int, seed: int) -> Tensor:
    """Clusters of the frames that have like predecessors and successors, however far apart.

    Frames are quantised to cells. In an HMM the table of successive cells is Eᵀ J E, where E holds
    the states' distributions over cells and J the probabilities of successive states. That table is
    so small that EM can factorise it from many starts at once.
    """
    size = min(_CELLS_A_STATE * count, max(_MAX_CELLS, 2 * count))
    cells = k_means(points, size, seed, num_starts=1)
    emission, joint = _factorise_bigrams(bigram_counts(cells, size).to(points), count, seed)
    likelihood = emission.T[cells]
    before, after = likelihood.roll(1, 0) @ joint, likelihood.roll(-1, 0) @ joint.T
    return (before * likelihood * after / joint.sum(1)).argmax(1)


def cluster_by_exchange(points: Tensor, count: int, components: int, seed: int) -> Tensor:
    """Groups of `components` clusters each, for mixtures, such that a group best predicts the next.

    This is the exchange algorithm of class-based language models, from several starts at once.
    """
    size, device = count * components, points.device
    cells = k_means(points, size, seed, num_starts=6)
    bigrams = bigram_counts(cells, size).to(points)
    swaps = torch.arange(size).repeat(1 + size * (size - 1) // 2, 1)  # the first changes nothing
    for swap, (one, other) in zip(swaps[1:], itertools.combinations(range(size), 2), strict=True):
        swap[one], swap[other] = other, one
    permutations = torch.rand(_EXCHANGE_STARTS, size, generator=cpu_generator(seed)).argsort(1)
    groups = permutations.to(device) % count
    for _ in range(size):
        options = groups[:, swaps.to(device)]
        members = F.one_hot(options, count).to(points)
        joint = members.mT @ bigrams @ members
        independent = joint.sum(-1, keepdim=True) * joint.sum(-2, keepdim=True)
        mutual_information = joint.xlogy(joint / independent.clamp_min(1)).sum((-2, -1))
        information, best = mutual_information.max(1)
        groups = options[torch.arange(_EXCHANGE_STARTS, device=device), best]
        if not best.any():
            break
    return groups[information.argmax()][cells]


def cluster_by_regression(inputs: Tensor, points: Tensor, count: int, seed: int) -> Tensor:
    """Clusters in each of which the points are one linear function of their `inputs`.

    This is EM for a mixture of regressions with spherical noise, from several starts at once.
    """
    generator, size = cpu_generator(seed), points.shape[1]
    sample = torch.randperm(len(points), generator=generator)[:_REGRESSION_FRAMES]
    x, y = inputs[sample], points[sample]
    # Each regression starts through just enough frames, which may well all be of one state.
    shape = _REGRESSION_STARTS, count, x.shape[1]
    subset = torch.randint(len(x), shape, generator=generator)
    weights = solve_normal_equations(x[subset].mT @ x[subset], x[subset].mT @ y[subset])
    variances = torch.full_like(weights[:, :, :1, 0], 0.25)

    def log_likelihoods(errors: Tensor, variances: Tensor) -> Tensor:
        return -(errors / variances + size * variances.log()) / 2

    errors = (y - x @ weights).square().sum(3)
    for _ in range(_REGRESSION_ITERATIONS):
        posteriors = log_likelihoods(errors, variances).softmax(1).clamp_min(1e-9)
        weighted = x.T * posteriors[:, :, None]
        weights = solve_normal_equations(weighted @ x, weighted @ y)
        errors = (y - x @ weights).square().sum(3)
        # One pseudo-frame keeps a regression from collapsing onto the few that it fits.
        mass = posteriors.sum(2, keepdim=True) + 1
        variances = ((posteriors * errors).sum(2, keepdim=True) / size + 1) / mass
    best = log_likelihoods(errors, variances).logsumexp(1).sum(1).argmax()
    errors = (points - inputs @ weights[best]).square().sum(2)
    return log_likelihoods(errors, variances[best]).argmax(0)


def solve_normal_equations(gram: Tensor, right: Tensor) -> Tensor:
    """The solution of normal equations, with just enough of a ridge for collinear inputs."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    ridge = (diagonal * torch.finfo(gram.dtype).eps ** 0.75).where(diagonal > 1e-30, 1)
    return torch.linalg.solve_ex(gram + ridge.diag_embed(), right).result


def bigram_counts(labels: Tensor, count: int, follows: Tensor | None = None) -> Tensor:
    """How often (count, count) each label follows each, in the frames that `follows` marks."""
    bigrams = labels[:-1] * count + labels[1:]
    bigrams = bigrams if follows is None else bigrams[follows[1:]]
    return bigrams.bincount(minlength=count**2).view(count, count)


def fill_unknown_states(states: Tensor, clusters: Tensor, count: int) -> Tensor:
    """`states`, with `clusters` for the unknown.

    Each cluster becomes the state that it shares most labelled frames with, each state once.
    """
    known = states >= 0
    if not known.any():
        return clusters
    overlap = (clusters[known] * count + states[known]).bincount(minlength=count**2).view(count, -1)
    numbers = torch.arange(count, device=states.device)
    for _ in range(count):
        cluster, state = divmod(int(overlap.argmax()), count)
        numbers[cluster], overlap[cluster], overlap[:, state] = state, -1, -1
    return states.where(known, numbers[clusters])


def _within_cluster_variance(points: Tensor, count: int) -> Tensor:
    """What k-means on each feature alone leaves (dimensions,) of its variance."""
    values = points.T.contiguous()
    least, most = values.aminmax(dim=1, keepdim=True)
    centres = least + (most - least) * (torch.arange(count).to(values) + 0.5) / count
    for _ in range(_WEIGHTING_ITERATIONS):
        groups = torch.searchsorted((centres[:, 1:] + centres[:, :-1]) / 2, values)
        sums = torch.zeros_like(centres).scatter_add_(1, groups, values)
        sizes = torch.zeros_like(centres).scatter_add_(1, groups, torch.ones_like(values))
        centres = (sums / sizes).where(sizes > 0, centres)
    return (values - centres.gather(1, groups)).square().mean(1)


def _factorise_bigrams(bigrams: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """The likeliest E (states, cells) and J (states, states) that EM finds for `bigrams`."""
    generator, tiny = cpu_generator(seed), 1e-9  # which also keeps denormal numbers away
    frequencies = bigrams / bigrams.sum().clamp_min(1)
    # Starts that are far from uniform, where all states are alike and EM stalls.
    emission = torch.rand(_BIGRAM_STARTS, count, len(bigrams), generator=generator).to(bigrams) ** 4
    emission = emission * frequencies.sum(1)
    joint = torch.rand(_BIGRAM_STARTS, count, count, generator=generator).to(bigrams) ** 2
    joint[::2] += count * torch.eye(count).to(bigrams)  # half of them sticky
    for _ in range(_BIGRAM_ITERATIONS):
        emission = F.normalize(emission + tiny, p=1, dim=2)
        forward = joint @ emission
        expected = emission.mT @ forward + tiny
        ratio = frequencies / expected
        backward = emission @ ratio
        next_joint = joint * (backward @ emission.mT) + tiny
        emission, joint = emission * (forward @ ratio.mT + joint.mT @ backward), next_joint
    best = (frequencies * expected.log()).sum((1, 2)).argmax()
    return F.normalize(emission[best] + tiny, p=1, dim=1), joint[best]
