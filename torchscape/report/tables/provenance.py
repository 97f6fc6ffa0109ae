"""What was solved, and how."""

from dataclasses import asdict

from torchscape.common.text import decode
from torchscape.dynamics.skeleton import SIGNS
from torchscape.potential.result import Landscape
from torchscape.report.markup import Html, folded, number, paragraph, table
from torchscape.storage.codec import read_json
from torchscape.storage.parts import head_of
from torchscape.sweeps.result import Sweep

_LONGEST_SOURCE = 100_000
_NOISE = {
    "additive": "The noise is additive, with D = 1.",
    "declared": "The model declares its own diffusion matrix D.",
    "reactions": "The noise comes from the reactions, and ε is one over the system size.",
}


def provenance(result: Landscape | Sweep) -> Html:
    """The noise model, the parameters, the model file, the options and the versions.

    >>> html = tables.provenance(land)
    """
    saved = read_json(head_of(result.folder)) if result.folder else {}
    settings, parts = dict(saved.get("options", {})), []
    if isinstance(result, Landscape):
        settings = {**asdict(result.solver), "seed": result.seed} if result.skeleton else {}
        if result.solver.scheme != "paper":
            settings = {name: value for name, value in settings.items() if name not in ("steps", "duration")}
        parts = _model(result)
    rows = [[name, str(value)] for name, value in (settings | saved.get("versions", {})).items()]
    return Html().join([*parts, folded("Options and versions", table(["Name", "Value"], rows, text=[1]))])


def _model(land: Landscape) -> list[Html]:
    parts = [paragraph(_NOISE[land.noise])] if land.noise in _NOISE else []
    parts += [paragraph(note) for note in land.notes if SIGNS in note]
    if land.model and land.model.parameters:
        rows = [[name, number(value, 10)] for name, value in land.model.parameters.items()]
        parts.append(folded(f"Parameter values of this run ({len(rows)})", table(["Parameter", "Value"], rows)))
    if land.source and len(land.source.content) <= _LONGEST_SOURCE:
        text = decode(land.source.content, land.source.filename)
        parts.append(folded(f"The model file, {land.source.filename}", Html("<pre>{}</pre>").format(text)))
    return parts
