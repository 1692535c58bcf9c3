"""Each claim in the table of docs/api.md, and what every public module promises besides."""

import copy
import pickle
import re
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from tests.fake_device import copies_to_cpu, fake_device
from tests.models.contract_cases import CASES
from timbre_torch import audio, features, inference, models, pipelines

CLOSE = {"atol": 5e-3, "rtol": 2e-3, "equal_nan": True}
# A data loader or a user leaves these on the CPU.
STAY_ON_CPU = ("labels", "observed", "states", "notes")
FEW = 8  # numbers in one copy, such as lengths; a sound or a batch of frames has more


class Claims(NamedTuple):
    batched: str
    gradients: set[str]
    on_device: str


def read_table():
    page = (Path(__file__).parents[2] / "docs/api.md").read_text()
    rows = page.split("| name | batched | gradients reach | on the device |\n")[1].split("\n\n")[0]
    table = {}
    for row in rows.splitlines()[1:]:
        names, batched, gradients, on_device = (cell.strip() for cell in row.split("|")[1:-1])
        targets = set() if gradients == "no" else set(gradients.replace("`", "").split(", "))
        for name in re.findall(r"`(.+?)`", names):
            assert name not in table
            table[name] = Claims(batched, targets, on_device.split(":")[0])
    return table


TABLE = read_table()
TABLE["InstrumentRecognizer.classify"] = TABLE["NoteRecognizer.classify"]  # as it was released
MODULES = [name for name in CASES if CASES[name].build() is not None]
every_row = pytest.mark.parametrize("name", TABLE)
FIRST_OF_EACH_CLASS = {type(CASES[name].build()): name for name in reversed(MODULES)}.values()
every_module = pytest.mark.parametrize(
    "name",
    [
        *FIRST_OF_EACH_CLASS,
        "SourceFilterModel.note_curves",
        "SourceFilterModel.render",
    ],
)


class Call:
    """A case, with a module whose parameters are not at their defaults, and NaN as padding."""

    def __init__(self, name, rows=(0, 1)):
        self.case, self.module = CASES[name], CASES[name].build()
        generator = torch.Generator().manual_seed(0)

        def draw(*shape):
            return torch.randn(shape, generator=generator)

        for parameter in self.parameters():
            parameter.data += 0.02 * draw(*parameter.shape)
        examples = [self.case.example(draw, time) for time in (9, 5)]
        examples = [examples[row] for row in (rows[:1] if TABLE[name].batched == "no" else rows)]
        self.lengths = torch.tensor([len(next(iter(own.values()))) for own in examples])
        self.batch = {key: stacked([own[key] for own in examples]) for key in examples[0]}

    def parameters(self):
        return list(self.module.parameters()) if self.module else []

    def floats(self):
        return {key: value for key, value in self.batch.items() if value.is_floating_point()}

    def to(self, target):
        if self.module:
            self.module.to(target)
        moving = self.floats() if isinstance(target, torch.dtype) else self.batch
        self.batch |= {key: x.to(target) for key, x in moving.items() if key not in STAY_ON_CPU}
        return self

    def result(self):
        return self.case.call(self.module, self.lengths, **self.batch)

    def tensors(self):
        return tensors_of(self.result())

    def gradients(self):
        """The results, and the gradient of a random projection of them for each input."""
        leaves = {key: [value.requires_grad_()] for key, value in self.floats().items()}
        leaves["parameters"] = self.parameters()
        results, generator = self.tensors(), torch.Generator().manual_seed(1)
        terms = [
            (x.where(x.isfinite(), 0) * torch.randn(x.shape, generator=generator).to(x)).sum()
            for x in results
            if x.requires_grad
        ]
        if terms:
            sum(terms).backward()
        reached = {key: [x.grad for x in own if x.grad is not None] for key, own in leaves.items()}
        flat = {key: [x.flatten() for x in own] for key, own in reached.items()}
        return results, {key: torch.cat(own) for key, own in flat.items() if own}


def stacked(values):
    if not values[0].ndim:
        return torch.stack(values)
    padding = torch.nan if values[0].is_floating_point() else 0
    return pad_sequence(values, batch_first=True, padding_value=padding)


def tensors_of(result):
    tensors = [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]
    assert tensors and all(tensor.numel() for tensor in tensors)
    return tensors


def example_of(result, row):
    return tensors_of(result[row]) if type(result) is list else [x[row] for x in tensors_of(result)]


def test_the_table_has_all_that_computes_and_each_row_has_a_case():
    packages = audio, features, inference, models, pipelines
    public = {name: getattr(package, name) for package in packages for name in package.__all__}
    del public["GestureClassifier"]  # either of its successors, which tests/compat holds it to
    records = {name for name, value in public.items() if hasattr(value, "_fields")}
    assert {name.split(".")[0] for name in TABLE} == set(public) - records - {"read", "write"}
    assert set(TABLE) == set(CASES)
    modules = {x for x in public.values() if isinstance(x, type) and issubclass(x, nn.Module)}
    assert {type(CASES[name].build()) for name in MODULES} == modules
    assert {claims.batched for claims in TABLE.values()} <= {"yes", "pooled", "no"}
    assert {claims.on_device for claims in TABLE.values()} <= {"yes", "no"}


@pytest.mark.parametrize("name", [name for name in TABLE if TABLE[name].batched == "yes"])
def test_a_batch_equals_its_single_examples(name):
    together = Call(name).result()
    for row in (0, 1):
        single = example_of(Call(name, [row]).result(), 0)
        for found, wanted in zip(example_of(together, row), single, strict=True):
            assert_close(found[tuple(map(slice, wanted.shape))], wanted, **CLOSE)


@pytest.mark.parametrize("name", [name for name in TABLE if TABLE[name].batched == "pooled"])
def test_a_pooled_result_takes_in_each_example_in_any_order_and_no_padding(name):
    together = Call(name).tensors()
    assert all(x.isfinite().all() for x in together)
    assert_close(Call(name, [1, 0]).tensors(), together, **CLOSE)
    for row in (0, 1):
        assert not all(map(torch.allclose, Call(name, [row]).tensors(), together))


@every_row
def test_gradients_reach_what_the_table_says_and_nothing_else(name):
    call = Call(name)
    _, gradients = call.gradients()
    assert {key for key, values in gradients.items() if values.any()} == TABLE[name].gradients
    for key, values in gradients.items():
        assert values.isfinite().all(), key
        assert key == "parameters" or not values[call.batch[key].isnan().flatten()].any(), key


def assert_same_on(device, name, results, gradients):
    wanted, wanted_gradients = Call(name).gradients()
    assert all(x.device == device for x in results)
    assert_close([x.cpu() for x in results], wanted, **CLOSE)
    assert gradients.keys() == wanted_gradients.keys()
    for key, values in wanted_gradients.items():
        assert (gradients[key].cpu() - values).norm() <= 0.02 * values.norm() + 1e-6, key


@pytest.fixture
def deterministic():
    torch.set_deterministic_debug_mode("error")
    yield
    torch.set_deterministic_debug_mode("default")


@every_row
def test_a_device_gives_the_same_and_does_the_work_if_the_table_says_so(name, deterministic):
    with fake_device() as device:
        call = Call(name).to(device)
        with copies_to_cpu(at_most=torch.inf) as sizes:
            found = call.gradients()
        assert_same_on(device, name, *found)
    assert ("yes" if max(sizes, default=0) <= FEW else "no") == TABLE[name].on_device, max(sizes)


@every_row
@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_a_gpu_gives_the_same(name):
    device = torch.device("cuda", 0)
    assert_same_on(device, name, *Call(name).to(device).gradients())


@every_module
def test_float64_gives_the_same_in_float64(name):
    wanted = [x.double() if x.is_floating_point() else x for x in Call(name).tensors()]
    assert_close(Call(name).to(torch.float64).tensors(), wanted, **CLOSE)


@every_module
def test_no_tensor_is_made_on_the_default_device(name):
    call = Call(name)
    wanted = call.tensors()
    with torch.device("meta"):  # where any tensor that does not follow its inputs now lands
        found = call.tensors()
    assert_close(found, wanted, equal_nan=True)
    assert all(value.is_meta for value in call.to("meta").module.state_dict().values())
    if call.case.on_meta:
        assert all(x.is_meta for x in call.tensors())


@every_module
def test_copies_give_the_same(name):
    call = Call(name)
    wanted, module, fresh = call.tensors(), call.module, call.case.build()
    fresh.load_state_dict(module.state_dict())
    for other in (fresh, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        call.module = other
        assert_close(call.tensors(), wanted, rtol=0, atol=0, equal_nan=True)


@every_module
def test_inputs_and_global_state_stay_as_they_were(name):
    def global_state():
        modes = torch.is_grad_enabled(), torch.are_deterministic_algorithms_enabled()
        settings = torch.get_num_threads(), torch.get_default_dtype()
        return torch.get_rng_state().tolist(), modes, settings

    before = global_state()
    call = Call(name)
    inputs = [call.lengths, *call.batch.values(), *call.module.state_dict().values()]
    kept = [x.clone() for x in inputs]
    call.result()
    assert_close(inputs, kept, rtol=0, atol=0, equal_nan=True)
    assert global_state() == before
