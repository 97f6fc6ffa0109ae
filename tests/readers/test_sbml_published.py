"""The SBML reader against the SBML Test Suite and libroadrunner."""

import io
import tarfile

import libsbml
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import torchscape as ts
from torchscape.expressions.numbers import Numeric


def suite_cases(archive):
    with tarfile.open(archive) as cases:
        files = {member.name: cases.extractfile(member).read() for member in cases if member.isfile()}
    for name in sorted(name for name in files if name.endswith(".xml")):
        stem = name.split("-")[0]
        lines = (line.partition(":") for line in files[f"{stem}-settings.txt"].decode().splitlines())
        results = files[f"{stem}-results.csv"].decode()
        header = [cell.strip() for cell in results.splitlines()[0].split(",")]
        columns = np.loadtxt(io.StringIO(results), delimiter=",", skiprows=1, ndmin=2).T
        yield (
            stem,
            files[name],
            {key: value.strip() for key, _, value in lines},
            dict(zip(header, columns, strict=True)),
        )


def published_concentrations(content, settings, published):
    """The suite gives some species as amounts. Sizes come from its own table, or else from libroadrunner."""
    import roadrunner

    runner = roadrunner.RoadRunner(content.decode())
    sizes = dict(zip(runner.model.getCompartmentIds(), runner.model.getCompartmentVolumes(), strict=True))
    source = libsbml.readSBMLFromString(content.decode())
    values = dict(published)
    for name in published.keys() & set(map(str.strip, settings["amount"].split(","))):
        if entry := source.getModel().getSpecies(name):
            home = entry.getCompartment()
            moving = source.getModel().getRule(home) and home not in published
            times = next(iter(published.values()))
            size = np.array(runner.simulate(times=times, selections=[home]))[:, 0] if moving else sizes[home]
            runner.resetAll()
            values[name] = published[name] / np.nan_to_num(published.get(home, size), nan=1)
    return values


def test_the_sbml_test_suite_is_reproduced_or_refused(shared, tmp_path):
    pytest.importorskip("roadrunner")
    passed, refused, misread = [], {}, []
    for stem, content, settings, published in suite_cases(shared / "sbml" / "test-suite-cases.tar.gz"):
        (tmp_path / "case.xml").write_bytes(content)
        try:
            model = ts.load(tmp_path / "case.xml")
        except ts.InputError as error:
            refused[stem] = str(error)
            continue
        times, drift = next(iter(published.values())), Numeric(list(model.equations.drift), model.parameters.values())
        start = model.initial.numpy()
        accuracy = {"rtol": 1e-9, "atol": 1e-4 * float(settings["absolute"])}
        run = solve_ivp(lambda t, x, f=drift: f(x[None])[0], (0, times[-1]), start, "LSODA", times, **accuracy)
        ours = dict(zip(model.species, model.expand(run.y.T).T.numpy(), strict=True))
        theirs = published_concentrations(content, settings, published)
        tolerance = {"rtol": float(settings["relative"]), "atol": float(settings["absolute"])}
        agreed = [np.allclose(ours[name], theirs[name], **tolerance) for name in ours.keys() & theirs.keys()]
        # Where none of the published columns is a variable of ours, all of them must stand still.
        still = all(np.ptp(column) == 0 for column in list(theirs.values())[1:])
        (passed if all(agreed) and (agreed or still) else misread).append(stem)
    dynamic = {stem: cause for stem, cause in refused.items() if "no dynamic variable" not in cause}
    print(f"{len(passed)} reproduced, {len(refused) - len(dynamic)} static, refused: {dynamic}")
    assert not misread
    assert len(passed) + len(refused) == 320 and len(passed) >= 0.95 * (len(passed) + len(dynamic))


@pytest.mark.parametrize("number", ["026", "027", "012", "407"])
def test_the_drift_of_published_models_matches_libroadrunner(shared, number):
    roadrunner = pytest.importorskip("roadrunner")
    (path,) = (shared / "sbml").glob(f"BIOMD0000000{number}*")
    model, runner = ts.load(path), roadrunner.RoadRunner(str(path))
    x = model.initial + model.scale * model.initial.new_tensor(np.random.default_rng(0).uniform(0, 1e-3, model.size))
    for name, value in zip(model.species, model.expand(x).tolist(), strict=True):
        runner[f"[{name}]"] = value
    theirs = [runner[f"{name}'"] * runner[f"[{name}]"] / runner[name] for name in model.variables]
    np.testing.assert_allclose(model.drift(x), theirs, rtol=1e-8, atol=1e-14 * np.abs(theirs).max())
