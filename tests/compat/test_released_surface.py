"""Today's code takes whatever a release took: its names, arguments, flags and config keys.

scripts/snapshot_release.py writes the files in releases/. Add one for each release, and edit none.
"""

import ast
import inspect
import json
import operator
import re
from pathlib import Path

import pytest

import timbre_torch
from scripts import snapshot_release

RELEASES = sorted((Path(__file__).parent / "releases").glob("*.json"))

# For each release, a pattern for each difference that is meant, and its reason.
DELIBERATE = {
    "e480833": {
        r"models\.InterpolatingStateBank\.forward: notes has the position of name": (
            "`notes` takes one name too, and `name` is still a keyword"
        ),
        r"models\.\w+\.fit: the default of seed was 0, and is None": (
            "None is the HMM's own seed, which is 0 by default"
        ),
        r"models\.InstrumentRecognizer: the default of \w+_weight was 0\.\d, and is None": (
            "None is the released weight in version 1, which is the constructor's default"
        ),
        r"play --duration: default was 2\.0, and is None": (
            "a note still lasts 2 s. None lets --midi and --like refuse a duration that is given"
        ),
        r"train model=recognizer: model\.\w+_weight was 0\.\d, and is None": (
            "a better model is the default. model.version=1 trains the released one"
        ),
        r"train (model=|experiment=paper_)segmental: model\.\w+ was \S+, and is None": (
            "a better model is the default. In model.method=two_stage, null is the released value"
        ),
        r"train( model=sourcefilter)?: model\.(learning_rate|momentum) was \S+, and is None": (
            "null is the optimiser's own value, which for the default one is as released"
        ),
        r"train( model=sourcefilter)?: model\.(filter_octaves|smoothness) was \S+, and is None": (
            "null is the released value, unless the validation notes choose a finer filter"
        ),
    },
}
# Changes of `nargs` under which every earlier command line still parses.
WIDER_NARGS = {(None, "?"), (None, "+"), (None, "*"), ("?", "*"), ("+", "*")}


def parse(words):
    """A signature's positional names in order, its keywords, all defaults, and its stars."""
    positional, keywords, defaults, stars = [], set(), {}, set()
    for word in words:
        name, has_default, default = word.partition("=")
        if name == "/":
            keywords.clear()
        elif name.startswith("*"):
            stars.add("**" if name.startswith("**") else "*" if name == "*" else "*args")
        else:
            keywords.add(name)
            defaults[name] = default if has_default else None
            if not stars:
                positional.append(name)
    return positional, keywords, defaults, stars - {"*"}


def signature_breaks(then, now):
    old_positional, old_keywords, old_defaults, old_stars = parse(then)
    positional, keywords, defaults, stars = parse(now)
    for place, name in enumerate(old_positional):
        if place >= len(positional):
            yield f"{name} cannot be given by position"
        elif positional[place] != name:
            yield f"{positional[place]} has the position of {name}"
    yield from (f"{name} is no keyword" for name in sorted(old_keywords - keywords))
    yield from (f"{star} is gone" for star in sorted(old_stars - stars))
    for name, default in defaults.items():
        if name not in old_defaults and default is None:
            yield f"{name} is new and required"
        elif old_defaults.get(name) not in (None, default):
            yield f"the default of {name} was {old_defaults[name]}, and is {default or 'gone'}"


def missing_names(then, now):
    return (f"{name} is gone" for name in then if name not in now)


def field_breaks(then, now):
    if then != now:  # even one more at the end breaks unpacking
        yield f"the fields were {then}, and are {now}"


def argument_breaks(then, now):
    for fact in ("nargs", "type", "default"):
        old, new = then.get(fact), now.get(fact)
        if old != new and not (fact == "nargs" and (old, new) in WIDER_NARGS):
            yield f"{fact} was {old}, and is {new}"
    if now.get("required") and not then.get("required"):
        yield "it is required"
    if "choices" in now:
        yield from missing_names(then.get("choices", ["any value"]), now["choices"])


def config_breaks(then, now):
    for key, value in then.items():
        is_a_group_now = value is None and any(other.startswith(f"{key}.") for other in now)
        if key not in now and not is_a_group_now:
            yield f"{key} is gone"
        # `_experiment_` names a class that is not public.
        elif now.get(key) != value and not key.endswith("._experiment_"):
            yield f"{key} was {value}, and is {now[key]}"


CHECKS = {
    "exports": missing_names,
    "signatures": signature_breaks,
    "fields": field_breaks,
    "attributes": missing_names,
    "commands": missing_names,
    "arguments": argument_breaks,
    "configs": config_breaks,
}


def new_demands(release, today):
    """What today's commands ask of a released command line: an argument more, or one fewer."""
    commands, released = release["commands"]["timbre-torch"], release["arguments"]
    for name, facts in today["arguments"].items():
        command = name.split()[0]
        if name not in released:
            if command in commands and facts.get("required"):
                yield f"{name}: it is new and required"
            continue
        for rival in sorted({*facts.get("excludes", [])} - {*released[name].get("excludes", [])}):
            if f"{command} {rival}" in released:
                yield f"{name}: it excludes {rival}"


def breaks(release, today):
    found = set(new_demands(release, today))
    for section, check in CHECKS.items():
        for name, then in release[section].items():
            now = today[section].get(name)
            faults = ["it is gone"] if now is None else check(then, now)
            found.update(f"{name}: {fault}" for fault in faults)
    return found


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def instance_attributes(cls):
    """What the methods of a class and of our bases assign to `self`, or register as a buffer."""
    for base in cls.__mro__:
        if base.__module__.startswith("timbre_torch") and not issubclass(base, tuple):
            source = inspect.getsource(base)
            yield from re.findall(r'self\.register_buffer\(\s*"(\w+)"', source)
            for node in ast.walk(ast.parse(source)):
                is_stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if is_stored and ast.unparse(node.value) == "self":
                    yield node.attr


@pytest.fixture(scope="module")
def today():
    surface = snapshot_release.surface()
    for name in surface["signatures"]:
        if inspect.isclass(value := operator.attrgetter(name)(timbre_torch)):
            surface["attributes"].setdefault(name, []).extend(instance_attributes(value))
    # A key may have moved between a command's own file and a group's, so compose each line whole.
    surface["configs"] = {line: snapshot_release.compose(line) for line in surface["configs"]}
    return json.loads(snapshot_release.to_json(surface))


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_all_that_was_released_still_works(path, today):
    found, patterns = breaks(read(path), today), DELIBERATE.get(path.stem, {})
    meant = {pattern: set(filter(re.compile(pattern).fullmatch, found)) for pattern in patterns}
    assert not (unmeant := sorted(found.difference(*meant.values()))), "\n".join(unmeant)
    assert not [pattern for pattern in patterns if not meant[pattern]], "no longer differences"


@pytest.mark.parametrize(
    ("now", "fault"),
    [
        ("a, b=1, *, c=2", None),
        ("a=0, b=1, c=2, d=3, *, e=4, **more", None),
        ("x, b=1, *, c=2", "a is no keyword"),
        ("a, /, b=1, *, c=2", "a is no keyword"),
        ("a, b=1, **more", "c is no keyword"),
        ("a, *, b=1, c=2", "b cannot be given by position"),
        ("a, c=2, b=1", "c has the position of b"),
        ("a, b=1, *, c=2, d", "d is new and required"),
        ("a, b, *, c=2", "the default of b was 1, and is gone"),
        ("a, b=1, *, c=3", "the default of c was 2, and is 3"),
    ],
)
def test_a_signature_may_only_grow(now, fault):
    found = list(signature_breaks(["a", "b=1", "*", "c=2"], now.split(", ")))
    assert fault in found if fault else not found


def test_a_loss_from_any_section_is_noticed(today):
    assert breaks(today, today) == set()
    for section in CHECKS:
        name = next(iter(today[section]))
        lessened = {key: value for key, value in today[section].items() if key != name}
        assert breaks(today, today | {section: lessened}) == {f"{name}: it is gone"}
