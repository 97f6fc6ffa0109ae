import pytest

import torchscape as ts

# With c = 0 the states are at x = -sqrt(r) and sqrt(r), and both barriers are r^2 / (4 d).
WELL = """
name = "Double well"
[parameters]
r = 1
c = 0
d = 1
[variables]
x = [-3, 3]
[drift]
x = "c + r*x - x^3"
[diffusion]
x = "d"
"""


@pytest.fixture
def well_file(tmp_path):
    file = tmp_path / "well.toml"
    file.write_text(WELL)
    return file


@pytest.fixture
def well(well_file):
    return ts.load(well_file)


@pytest.fixture
def load_text(tmp_path):
    def load(text, **parameters):
        (tmp_path / "model.toml").write_text(text, encoding="utf-8")
        return ts.load(tmp_path / "model.toml", parameters)

    return load
