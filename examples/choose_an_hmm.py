"""
Choose and fit an HMM on counts
===============================

Find how many regimes lie behind a server's traffic, by EM with restarts and the BIC.
"""

# %%
# The data
# --------
# We simulate the requests in each minute of six logs. The server is quiet, busy or overloaded, and
# tends to stay so. The logs differ in length, and a plain list of arrays is all that the HMM needs.

import matplotlib.pyplot as plt
import numpy as np
import torch

from timbre_torch.models import HiddenMarkovModel, PoissonEmissions

RATES = np.array([2.0, 8.0, 20.0])
TRANSITION = np.array([[0.95, 0.05, 0.00], [0.04, 0.92, 0.04], [0.02, 0.08, 0.90]])
generator = np.random.default_rng(0)


def simulate(minutes: int) -> tuple[np.ndarray, np.ndarray]:
    """The counts (minutes,) of one log, and the regime behind each."""
    regimes = [0]
    while len(regimes) < minutes:
        regimes.append(generator.choice(3, p=TRANSITION[regimes[-1]]))
    return generator.poisson(RATES[regimes]), np.array(regimes)


logs = [simulate(minutes)[0] for minutes in (240, 180, 300, 120, 200, 260)]

# %%
# Choose the number of states
# ---------------------------
# EM finds a local optimum, so ``restarts`` trains several starts as one batch and keeps the
# likeliest. More states always fit the training data better. The Bayesian information criterion
# charges for their parameters, and the lowest wins.

candidates = {size: HiddenMarkovModel(PoissonEmissions(size, 1)) for size in (2, 3, 4, 5)}
bic = {}
for size, candidate in candidates.items():
    record = candidate.fit(logs, restarts=3, max_iterations=30, seed=0)
    bic[size] = candidate.bic(logs)
    print(f"{size} states: BIC {bic[size]:.0f}; {record.stopped}")
hmm = candidates[min(bic, key=bic.get)]

figure, axes = plt.subplots(figsize=(8, 2.8), layout="constrained")
axes.plot(list(bic), list(bic.values()), "o-")
axes.set(title="Model selection", xlabel="states", ylabel="BIC", xticks=list(bic))

# %%
# Read the model
# --------------
# The states come in no particular order, so sort them before comparing them with anything.

hmm.requires_grad_(False)
rates, order = hmm.emissions.rates[:, 0].sort()
transition = hmm.log_transition.exp()[order][:, order]
print("rates:", rates.numpy().round(1))
print("transitions, from row to column:", transition.numpy().round(2), sep="\n")

# %%
# Decode a new log
# ----------------
# ``viterbi`` gives the likeliest path, and ``posteriors`` each state's probability in each minute.
# Both give a batch, here of one.

counts, regimes = simulate(300)
path = order.argsort()[hmm.viterbi(counts).path[0]]
posteriors = hmm.posteriors(counts)[0][:, order]

figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 4.5), layout="constrained")
above.plot(counts, ".", color="0.6", label="count")
above.plot(rates[path], "k", drawstyle="steps-mid", label="rate on the Viterbi path")
above.set(title="A log that the model has not seen", ylabel="requests")
below.stackplot(range(len(counts)), posteriors.T, labels=["quiet", "busy", "overloaded"])
below.set(xlabel="minute", ylabel="posterior", xlim=(0, len(counts) - 1), ylim=(0, 1))
figure.legend(loc="outside lower center", ncols=5)

# %%
# Check it
# --------
# The fit should recover the process that made the data.

accuracy = (path == torch.from_numpy(regimes)).float().mean()
print(f"{accuracy:.0%} of the minutes are in the right regime")
assert hmm.num_states == 3 and accuracy > 0.9
assert np.allclose(rates, RATES, rtol=0.1) and np.allclose(transition, TRANSITION, atol=0.05)

plt.show()

# %%
# :doc:`/guides/hmm` has the other emissions, missing data and streams. See also
# :doc:`/guides/hmmlearn`.

# sphinx_gallery_thumbnail_number = 2
