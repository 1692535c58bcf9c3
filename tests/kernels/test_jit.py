"""Numba stays inside `kernels`, and its cache follows every file there."""

import importlib
import pickle
import re
import shutil
import sys
from pathlib import Path

import numba
import numpy as np

from timbre_torch.kernels.cpu import jit

HELPER = "from .jit import helper\n\n@helper\ndef number():\n    return {}\n"
KERNEL = """
from .jit import kernel
from .part import number

@kernel
def answer():
    return number()
"""


def test_a_changed_helper_in_another_file_or_an_unreadable_index_compiles_again(
    tmp_path, monkeypatch
):
    package = tmp_path / "copied"
    package.mkdir()
    shutil.copy(jit.__file__, package)
    (package / "whole.py").write_text(KERNEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def answer_and_cache_hits(number):
        (package / "part.py").write_text(HELPER.format(number))
        try:
            answer = importlib.import_module("copied.whole").answer
            return answer(), sum(answer.stats.cache_hits.values())
        finally:
            for name in [name for name in sys.modules if name.split(".")[0] == "copied"]:
                del sys.modules[name]

    assert [answer_and_cache_hits(number) for number in (1, 1, 22)] == [(1, 0), (1, 1), (22, 0)]
    (index,) = tmp_path.rglob("*.nbi")
    of_a_moved_type = pickle.dumps(numba.__version__) + b"ccopied.gone\nMoves\n."
    for unreadable in (of_a_moved_type, b""):
        index.write_bytes(unreadable)
        assert [answer_and_cache_hits(22) for _ in range(2)] == [(22, 0), (22, 1)]


def test_a_helper_is_compiled_once_for_all_constants_and_widths():
    @jit.helper
    def twice(number):
        return 2 * number

    @numba.njit
    def total(numbers):
        return twice(1) + twice(-1) + twice(numbers[0]) + twice(len(numbers))

    assert total(np.array([30000], np.int16)) == 60002 and len(twice.signatures) == 1


def test_only_the_kernels_use_numba_or_triton():
    package = Path(jit.__file__).parents[2]
    compiled = re.compile(
        r"^\s*((import|from) (numba|triton)|@(kernel|lean_kernel|helper)\b)", re.MULTILINE
    )
    users = [path for path in package.rglob("*.py") if compiled.search(path.read_text())]
    assert [path for path in users if not path.is_relative_to(package / "kernels")] == []
