"""HMM inference and EM beside hmmlearn, dynamax, pomegranate and librosa."""

import statistics
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.peers import shapes
from benchmarks.peers.comparison import Call, close, compare, time_peers
from benchmarks.peers.shapes import TYPICAL, Shape
from benchmarks.timing import seconds
from timbre_torch.inference import hmm_log_likelihood, hmm_viterbi
from timbre_torch.models import BaumWelch, GaussianEmissions, HiddenMarkovModel


def typical() -> None:
    """Forward, Viterbi and the gradient on four shapes, with their memory."""
    for shape in TYPICAL:
        for name, calls in _passes(*shape.scores()).items():
            compare(f"{name}, {shape}", calls, _AGREE[name])


def spread(seed: int = 0) -> None:
    """Our lead over the faster peer, on each of a seeded spread of shapes."""
    results: dict[str, list[tuple[float, float]]] = {"forward": [], "Viterbi": []}
    for shape in shapes.spread(seed):
        passes, line = _passes(*shape.scores()), f"{shape!s:36}"
        for name, found in results.items():
            ours, *peers = time_peers(f"{name}, {shape}", passes[name], _AGREE[name]).items()
            peer, taken = min(peers, key=lambda entry: entry[1])
            found.append((taken / ours[1], ours[1]))
            line += f" | {name} {1000 * ours[1]:6.1f} ms, {peer:8} {taken / ours[1]:6.2f} x"
        print(line, flush=True)
    for name, found in results.items():
        mean = statistics.geometric_mean(lead for lead, _ in found)
        least = min(lead for lead, taken in found if taken > 1e-3)
        print(f"{name}: {mean:.1f} times the faster peer; at least {least:.2f} where over 1 ms")


def pitch_states() -> None:
    """Viterbi through 720 pitches, with moves of up to a few bins, beside librosa."""
    from librosa.sequence import transition_local, viterbi

    states, frames = 720, 2000
    chances = torch.randn(states, frames, generator=torch.Generator().manual_seed(0)).softmax(0)
    for width in (11, 51, 141):
        moves = transition_local(states, width)

        def ours(moves: np.ndarray = moves) -> Tensor:
            scores = np.zeros(states), torch.from_numpy(moves).log(), chances.T.log()
            return hmm_viterbi(*scores).path

        theirs = partial(viterbi, chances.double().numpy(), moves)
        title = f"Viterbi from probabilities in float64, {frames} x {states}, a band of {width}"
        compare(title, {"timbre_torch": ours, "librosa": theirs}, _same_path)


def overhead() -> None:
    """The time of a call that has next to nothing to compute."""
    given = Shape(1, 5, 3).scores()
    for function in (hmm_log_likelihood, hmm_viterbi):
        print(f"{function.__name__}: {1000 * seconds(partial(function, *given), 1000):.2f} ms")


def _same_path(ours: Any, theirs: Any) -> bool:
    return bool((np.asarray(ours) == np.asarray(theirs)).mean() > 0.995)  # near ties differ


_AGREE: dict[str, Any] = {"forward": close, "Viterbi": _same_path, "gradient": close}


def _passes(initial: Tensor, transition: Tensor, emissions: Tensor) -> dict[str, dict[str, Call]]:
    import jax
    from dynamax.hidden_markov_model import hmm_filter, hmm_posterior_mode
    from hmmlearn import _hmmc

    start, moves = (x.double().exp().numpy() for x in (initial, transition))
    logs = emissions.double().numpy()
    given = [jax.numpy.asarray(x, "float32") for x in (start, moves, logs)]

    def batched(function: Any) -> Any:
        return jax.vmap(function, (None, None, 0))

    total = batched(lambda *parts: hmm_filter(*parts).marginal_loglik)
    forward, viterbi = jax.jit(total), jax.jit(batched(hmm_posterior_mode))
    slope = jax.jit(jax.value_and_grad(lambda *parts: total(*parts).sum(), (0, 1, 2)))
    leaves = [x.clone().requires_grad_() for x in (initial, transition, emissions)]
    return {
        "forward": {
            "timbre_torch": lambda: hmm_log_likelihood(initial, transition, emissions),
            "dynamax": lambda: forward(*given).block_until_ready(),
            "hmmlearn": lambda: [_hmmc.forward_scaling(start, moves, np.exp(x))[0] for x in logs],
        },
        "Viterbi": {
            "timbre_torch": lambda: hmm_viterbi(initial, transition, emissions).path,
            "dynamax": lambda: viterbi(*given).block_until_ready(),
            "hmmlearn": lambda: [_hmmc.viterbi(start, moves, x)[1] for x in logs],
        },
        "gradient": {
            "timbre_torch": lambda: torch.autograd.grad(hmm_log_likelihood(*leaves).sum(), leaves)[
                2
            ],
            "dynamax": lambda: jax.block_until_ready(slope(*given))[1][2],
        },
    }


def em_step() -> None:
    """One step from the same parameters. The new means must agree."""
    generator, states = torch.Generator().manual_seed(0), 16
    truth = torch.randn(states, 20, generator=generator)
    source = HiddenMarkovModel(GaussianEmissions(states, 20).set_parameters(means=truth))
    frames, _ = source.sample(256, 200, generator=generator)
    means = truth + 0.3 * torch.randn(truth.shape, generator=generator)
    moves = source.log_transition.detach().exp()
    model = HiddenMarkovModel(GaussianEmissions(states, 20).set_parameters(means=means))
    start = {name: value.clone() for name, value in model.state_dict().items()}

    def ours() -> Tensor:
        model.load_state_dict(start)
        BaumWelch(model, max_iterations=1).repeat(frames)
        return model.emissions.means.detach()[:, 0].clone()

    peers = {"dynamax": _dynamax_em, "hmmlearn": _hmmlearn_em, "pomegranate": _pomegranate_em}
    calls = {name: prepare(frames, means, moves) for name, prepare in peers.items()}
    compare("one EM step, 256 x 200 x 20, 16 diagonal Gaussians", {"timbre_torch": ours, **calls})


def _dynamax_em(frames: Tensor, means: Tensor, moves: Tensor) -> Call:
    import jax
    from dynamax.hidden_markov_model import DiagonalGaussianHMM

    data, centres, matrix = (jax.numpy.asarray(x.numpy()) for x in (frames, means, moves))
    model = DiagonalGaussianHMM(*means.shape)
    start, properties = model.initialize(
        initial_probs=jax.numpy.full(len(means), 1 / len(means)),
        transition_matrix=matrix,
        emission_means=centres,
        emission_scale_diags=jax.numpy.ones(means.shape),
    )
    state = model.initialize_m_step_state(start, properties)

    @jax.jit
    def step(parameters: Any, batch: Any) -> Any:
        sums, _ = jax.vmap(lambda sequence: model.e_step(parameters, sequence))(batch)
        return model.m_step(parameters, properties, sums, state)[0]

    return lambda: jax.block_until_ready(step(start, data)).emissions.means


def _hmmlearn_em(frames: Tensor, means: Tensor, moves: Tensor) -> Call:
    from hmmlearn.hmm import GaussianHMM

    data = frames.flatten(0, 1).double().numpy()

    def step() -> Any:
        model = GaussianHMM(len(means), n_iter=1, init_params="", implementation="scaling")
        model.startprob_ = np.full(len(means), 1 / len(means))
        model.transmat_ = moves.double().log().softmax(1).numpy()
        model.means_, model.covars_ = means.double().numpy(), np.ones(means.shape)
        return model.fit(data, [frames.shape[1]] * len(frames)).means_

    return step


def _pomegranate_em(frames: Tensor, means: Tensor, moves: Tensor) -> Call:
    from pomegranate.distributions import Normal
    from pomegranate.hmm import DenseHMM

    def step() -> Any:
        parts = [Normal(row.clone(), torch.ones_like(row), covariance_type="diag") for row in means]
        even = torch.full((len(means),), 1 / len(means))
        model = DenseHMM(parts, moves.clone(), even, even.clone())
        model.summarize(frames)
        model.from_summaries()
        return torch.stack([part.means.detach() for part in parts])

    return step
