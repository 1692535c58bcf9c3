"""The rules of docs/reference/inputs.md, for every public function, constructor and method."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import Tensor, nn
from torch.testing import assert_close

from tests.models.contract_cases.beyond_the_table import BEYOND_THE_TABLE
from tests.models.public_calls import PLACES, changed, is_ours, watch
from tests.models.test_contract import CLOSE, TABLE, Call
from timbre_torch import InputError
from timbre_torch.data import NoteDataModule
from timbre_torch.models.sourcefilter import instrument

pytestmark = pytest.mark.filterwarnings("error:The given NumPy array is not writable")
every_name = pytest.mark.parametrize("name", PLACES)
BATCHED_ROWS = [row for row in TABLE if TABLE[row].batched == "yes"]
BATCHED = [name for name in PLACES if name.removesuffix(".forward") in BATCHED_ROWS]
TAKE_WAVEFORMS = [
    name
    for name, place in PLACES.items()
    if "waveform" in inspect.signature(getattr(*place)).parameters
]


@pytest.fixture(scope="module")
def calls(tmp_path_factory):
    """Their floats are those that bfloat16 holds, so that every type can have the same values."""

    def rounded(_, value):
        is_float = isinstance(value, Tensor) and value.is_floating_point()
        return value.bfloat16().float() if is_float else value

    rows = [lambda name=name: Call(name).result() for name in TABLE]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("inputs"))
        seen = watch([*BEYOND_THE_TABLE, *rows])
        # The last step of `fit_instrument` sees no argument as given, and takes a second.
        patch.setattr(instrument, "fit_playable", lambda model, examples: None)
        yield {
            name: call._replace(arguments=changed(rounded, name, call.arguments))
            for name, call in seen.items()
        }


def call_of(calls, name):
    assert name in calls, f"no case calls {name}: add one to contract_cases/beyond_the_table.py"
    return calls[name]


def contents(value):
    """The numbers in a result as float64 tensors, and its texts, in one flat list."""
    if isinstance(value, nn.Module):
        settings = json.loads(json.dumps(getattr(value, "settings", None)))
        return contents([value.state_dict(), settings])
    if isinstance(value, Tensor):
        return [value.detach().double()]
    if isinstance(value, np.ndarray | np.number | np.bool_ | int | float):
        return [torch.from_numpy(np.array(value, float))]
    if isinstance(value, list | tuple):
        return [part for item in value for part in contents(item)]
    if isinstance(value, dict):
        return contents(list(value.values()))
    if is_ours(value):
        return contents(vars(value))
    return [value] if isinstance(value, str | bytes) else []


def outcome(call, *change):
    """All that a call gives or changes, in a file too."""
    found = contents(call.again(*change))
    return (
        [*found, Path(call.arguments["path"]).read_bytes()] if "path" in call.arguments else found
    )


def assert_same(found, wanted, **tolerance):
    for one, other in zip(found, wanted, strict=True):
        if isinstance(other, Tensor):
            assert_close(one, other, **(CLOSE | tolerance))
        else:
            assert one == other


def as_numpy(_, value):
    """Integers in the narrowest type. Arrays are read-only, and lie backwards in memory."""
    if not isinstance(value, Tensor):
        return np.float32(value) if isinstance(value, float) else narrowest(np.array(value))[()]
    array = value.double().numpy() if value.is_floating_point() else narrowest(value.numpy())
    array = np.flip(np.flip(array).copy()) if array.ndim else array
    array.flags.writeable = False
    return array


def narrowest(array):
    if array.dtype == bool:
        return array
    return array.astype(np.result_type(*map(np.min_scalar_type, (array.min(), array.max()))))


def as_list(_, value):
    return value.tolist() if isinstance(value, Tensor) else value


def as_half(_, value):
    if not isinstance(value, Tensor) or value.dtype == torch.bool:
        return value
    return value.bfloat16() if value.is_floating_point() else value.short()


@every_name
def test_arrays_lists_and_half_precision_give_what_tensors_give(name, calls):
    call = call_of(calls, name)
    wanted = outcome(call)
    assert_same(outcome(call, as_numpy), wanted)
    if call.tensors():
        assert_same(outcome(call, as_list), wanted)
        assert_same(outcome(call, as_half), wanted, rtol=0.01)  # a result may be rounded too


WRONG_SHAPES = {
    "no batch": lambda x: x[-1],
    "a row too many": lambda x: torch.cat([x, x[:1]]),
    "channels first": lambda x: torch.stack([x, x], min(1, x.ndim - 1)),
    "channels last": lambda x: torch.stack([x, x], -1),
}


def assert_works_or_names_a_shape(call, wrong):
    """Gives any result. Of two arguments that do not fit each other, it may blame either."""
    try:
        return call.again(wrong.get)
    except InputError as error:
        blamed = {key: x for key, x in call.tensors().items() if key.split(".")[-1] in str(error)}
        shapes = {key: str(tuple(x.shape)) for key, x in (blamed | wrong).items()}
        assert any(shape in str(error) for shape in shapes.values()), f"{shapes}: {error}"
        return None


@every_name
def test_a_wrong_shape_works_or_is_named(name, calls):
    call = call_of(calls, name)
    tensors = {key: value for key, value in call.tensors().items() if value.ndim and len(value)}
    for key, value in tensors.items():
        for reshape in WRONG_SHAPES.values():
            assert_works_or_names_a_shape(call, {key: reshape(value)})


@pytest.mark.parametrize("name", BATCHED)
def test_an_example_without_a_batch_is_named_or_gives_what_a_batch_of_one_gives(name, calls):
    call = call_of(calls, name)
    batches = {key: x for key, x in call.tensors().items() if x.shape[:1] == (2,)}
    found = assert_works_or_names_a_shape(call, {key: x[0] for key, x in batches.items()})
    if found is not None:
        found, wanted = flat(found), flat(call.again({k: x[:1] for k, x in batches.items()}.get))
        assert_same(found, wanted[: len(found)])  # one sound's noise has no lengths


def flat(value):
    return [x.flatten() if isinstance(x, Tensor) else x for x in contents(value)]


def one_sound(call):
    """The call with the first of its sounds alone, and that sound (samples,)."""
    waveform = call.arguments["waveform"]
    waveform = waveform if waveform.ndim == 1 else waveform[0]
    firsts = {name: value[:1] for name, value in call.tensors().items() if name in call.arguments}
    firsts |= {"lengths": None} if "lengths" in firsts else {}
    return call._replace(arguments=call.arguments | firsts | {"waveform": waveform}), waveform


@pytest.mark.parametrize("name", TAKE_WAVEFORMS)
def test_integer_samples_are_scaled_and_a_channel_is_not_taken_for_sounds(name, calls):
    call, waveform = one_sound(call_of(calls, name))
    pcm = (waveform / waveform.abs().max() * 20000).short()
    wanted = outcome(call, {"waveform": pcm / 32768}.get)
    column = pcm.numpy()[:, None]  # as soundfile reads it with always_2d
    found = outcome(call, {"waveform": column[:, 0] if name == "resample" else column}.get)
    if name == "trim_silence":  # which gives a view
        found = [found[0] / 32768]
    assert_same(found, wanted)
    with pytest.raises(InputError, match=rf"\({len(pcm)}, 2\)"):
        call.again({"waveform": torch.stack([waveform, waveform], 1)}.get)


def test_the_datamodule_takes_numpy_scalars():
    numbers = {"batch_size": np.int64(2), "seed": np.int64(1), "sample_rate": np.uint16(8000)}
    notes = NoteDataModule(instruments=np.array(["oboe"]), max_seconds=np.float32(0.25), **numbers)
    notes.setup("fit")
    assert next(iter(notes.train_dataloader())).waveform.shape == (2, 2000)
