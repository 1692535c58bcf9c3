import contextlib
import random
import unicodedata

import pytest

from timbre_torch.data.finding.manifests import read_manifest
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.errors import InputError

CLEAN = """\
path,instrument,midi,dynamic,split
flûte/one.wav,flûte,69,ff,train
violin/C4_pp.wav,violin,,,val
"violin/a, b.wav",violin,,64,
"""
SEMICOLONS = CLEAN.replace(",", ";").replace("; ", ", ")


@pytest.fixture
def read(tmp_path):
    (tmp_path / "flûte").mkdir()
    (tmp_path / "flûte/one.wav").touch()

    def read(content):
        path = tmp_path / "notes.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_manifest(path)

    return read


VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("cp1252", "mac_roman", "cp850")},
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "semicolons": "sep=;\n" + SEMICOLONS.replace("69", "69,0"),
    "exponent": CLEAN.replace("69", "6.9E+01"),
    "full width": CLEAN.replace(",violin", ",ｖｉｏｌｉｎ").replace("69", "６９"),
    "tabs": SEMICOLONS.replace(";", "\t"),
    "spaces": SEMICOLONS.replace(";", " ; ").replace('"', ""),
    "title and blank rows": "My notes,,\n\n" + CLEAN.replace("\n", "\n,,,,\n\n"),
    "windows": CLEAN.replace("\n", "\r\n").replace("/", "\\"),
    "old mac": CLEAN.replace("\n", "\r"),
    "header": CLEAN.replace("path,instrument,midi", "PATH, Instrument ,Pitch").replace("69", "A4"),
    "other columns": "".join(f"x,{line}\n" for line in CLEAN.splitlines()),
    "not available": CLEAN.replace(",,,", ",NA,n/a,"),
    "twice": CLEAN + CLEAN,
    "letter case": CLEAN.replace("violin,,64", "Violin,,64").replace("val", "Valid"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_as_spreadsheets_save_it(read, tmp_path, variant):
    assert read(VARIANTS[variant]) == [
        NoteClip(tmp_path / "flûte/one.wav", "flûte/one.wav", "flûte", 69, 7 / 8, "train"),
        NoteClip(
            tmp_path / "violin/C4_pp.wav", "violin/C4_pp.wav", "violin", 60, 2 / 8, "validation"
        ),
        NoteClip(tmp_path / "violin/a, b.wav", "violin/a, b.wav", "violin", None, 1 / 2, None),
    ]


def test_the_files_on_disk_settle_the_code_page(read, tmp_path):
    (tmp_path / "альт.wav").touch()
    (note,) = read("path,instrument\nальт.wav,альт".encode("cp1251"))
    assert (note.name, note.instrument) == ("альт.wav", "альт")


def test_absolute_paths_and_a_pitch_that_overrides_the_name(read, tmp_path):
    outside = tmp_path.parent / "A4.wav"
    notes = read(f"path,instrument,midi\n{tmp_path}/A4.wav,oboe,57\n../A4.wav,oboe")
    assert [(note.name, note.midi) for note in notes] == [("A4.wav", 57), (str(outside), 69)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("file,label\na.wav,oboe", "columns path and instrument.*file,label"),
        ("path,instrument,path\n", "two columns named 'path'"),
        (b"PK\3\4\0\0\0\0", "Save the table as CSV"),
        ("Title\n\n" + CLEAN.replace("69", "H4"), "line 4: 'H4' is not a pitch"),
        (CLEAN.replace("64", "loud"), "line 4: 'loud' is not a dynamic"),
        (CLEAN.replace("train", "trian"), "line 2: unknown split 'trian'. Did you mean train"),
        (CLEAN + "a.wav,", "line 5: the instrument is blank for 'a.wav'"),
        (CLEAN + "violin/C4_pp.wav,viola", "line 5: line 3 lists 'violin/C4_pp.wav'"),
        ("path,instrument\na,b.wav,oboe", "line 2: .* more cells"),
        ('path,instrument\n"a.wav,oboe\nb.wav,oboe', "line 2: .* quote"),
        ("path,instrument\na.wav,flûte".encode("cp1252"), "line 2: .*'flûte'.*UTF-8"),
    ],
)
def test_errors_name_the_file_line_and_value(read, content, message):
    with pytest.raises(InputError, match=rf"notes\.csv.*{message}"):
        read(content)


def test_damage_gives_notes_or_an_input_error(read):
    generator = random.Random(0)
    for _ in range(300):
        content = bytearray(CLEAN.encode())
        for _ in range(3):
            content[generator.randrange(len(content))] = generator.choice(b'\0\n\r",;~/\xff\x81a')
        with contextlib.suppress(InputError):
            assert all(note.path.is_absolute() and note.instrument for note in read(bytes(content)))
