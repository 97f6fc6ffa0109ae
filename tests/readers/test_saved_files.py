"""Every reader takes a file as editors and spreadsheets save it, and answers a damaged one with a message."""

import codecs
import contextlib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from readers.sbml_files import birth_and_death

import torchscape as ts

SAMPLES = {
    "drift.toml": 'name = "Zellschädel"\n[parameters]\nµ = -1.5\n[variables]\nx = [0, 2]\n[drift]\nx = "1 + µ*x"\n',
    "reactions.toml": '[variables]\n"Ä" = [0, 2]\n[reactions]\n"-> Ä" = "1"\n"2 Ä ->" = "Ä^2"\n',
    "edges.topo": "Source\tTarget\tType\nGène\tB\t2\nB\tGène\t1\n",
    "barriers.csv": "from,to,barrier\nZöe,B,0.5\nB,Zöe,1.25\n",
    "sbml.xml": birth_and_death(name="Zellschädel"),
}
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "big-endian UTF-16": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
}


def meaning(path, content):
    path.write_bytes(content)
    model = ts.load(path)
    if not isinstance(model, ts.Model):
        return model.rows
    x = [0.3] * model.size
    return model.name, model.variables, model.drift(x).tolist(), model.diffusion(x).tolist()


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("name", SAMPLES)
def test_a_saved_file_reads_like_the_clean_one(tmp_path, name, how):
    assert meaning(tmp_path / name, SAVED[how](SAMPLES[name])) == meaning(tmp_path / name, SAMPLES[name].encode())


def test_signs_and_quotes_pasted_from_a_paper(tmp_path):
    clean = SAMPLES["drift.toml"]
    pasted = clean.replace("-", "−").replace('"1 + µ*x"', "“1 + μ × x”").replace("[drift]", "[Drift]")
    assert meaning(tmp_path / "m.toml", pasted.encode()) == meaning(tmp_path / "m.toml", clean.encode())


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(place=st.floats(0, 1), cut=st.integers(0, 6), put=st.text("\n\t \"'=[]<>/,;.-0e9x#\0é", max_size=3))
def test_a_damaged_file_loads_or_gets_an_input_error(tmp_path, name, place, cut, put):
    text = SAMPLES[name]
    at = int(place * len(text))
    with contextlib.suppress(ts.InputError):
        assert meaning(tmp_path / name, (text[:at] + put + text[at + cut :]).encode())


def test_a_workbook_is_told_apart_from_text(tmp_path):
    with pytest.raises(ts.InputError, match="Save the sheet as CSV"):
        meaning(tmp_path / "table.csv", b"PK\x03\x04" + bytes(50))
