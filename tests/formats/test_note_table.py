import math

import pytest

from timbre_torch import InputError
from timbre_torch.formats.note_table import read_note_table

CLEAN = "start,end,midi,name\n61.5,62,,\n0.25,1.5,60.4,C4\n"


def read(tmp_path, content):
    path = tmp_path / "take.notes.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_note_table(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
        "My take\r\n\r\n" + CLEAN.upper().replace("\n", "\r\n") + ",,,\r\n",
        CLEAN.replace("61.5,62,", "1:01.5,0:01:02,n/a"),
        CLEAN + "0.25,1.5,60.4,again\n61.5,62,,again\n",
    ],
)
def test_a_table_is_read_however_it_was_saved(content, tmp_path):
    first, second = read(tmp_path, content)
    assert (first.start, first.end, first.midi) == (0.25, 1.5, 60.4)
    assert (second.start, second.end) == (61.5, 62.0) and math.isnan(second.midi)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2,1,", "the end 1 is not after the start 2"),
        ("-1,1,", "the start '-1' is not a time"),
        ("1,inf,", "the end 'inf' is not a time"),
        ("1,,", "both its start and its end"),
        ("1,2,440", "the midi '440' is not a number from 0 to 127"),
        ("0.25,1.5,72", "line 3 has another pitch"),
    ],
)
def test_a_bad_row_is_named(row, cause, tmp_path):
    with pytest.raises(InputError, match=f"take.notes.csv, line 4: .*{cause}"):
        read(tmp_path, CLEAN + row)
