"""Antimony text, which its own library turns into SBML."""

import re
from pathlib import Path

from torchscape.common.text import plain_signs
from torchscape.errors import InputError
from torchscape.model.model import Model
from torchscape.model.request import Request
from torchscape.readers.negative_states import admit_negative_states
from torchscape.readers.sbml.read import read_sbml

_TEXT_OR_COMMENT = re.compile(r'```.*?```|"[^"\n]*"|/\*.*?\*/|(?://|#)[^\n]*', re.DOTALL)


def read_antimony(text: str, filename: str, request: Request) -> Model:
    try:
        import antimony
    except ImportError:
        raise InputError("Antimony files need its library. Install it: pip install 'torchscape[antimony]'.") from None
    text = plain_signs(text).replace("’", "'").replace("′", "'").replace("→", "->") + "\n"
    code = _TEXT_OR_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    # The library would open any file that the text names, and the result folder would hold no copy of it.
    if found := re.search(r"(?<![\w.])import\b", code):
        line = code.count("\n", 0, found.start()) + 1
        raise InputError(f"line {line}: import is not supported. Paste the other file in.")
    antimony.clearPreviousLoads()
    if antimony.loadAntimonyString(text) < 0:
        raise InputError(re.sub(r"^Error in model string, (line \d+):\s*", r"\1: ", antimony.getLastError().strip()))
    module = antimony.getMainModuleName()
    model = read_sbml(antimony.getSBMLString(module), filename, request)
    if not antimony.getNumReactions(module):
        model = admit_negative_states(model)
    return model.replaced(name=Path(filename).stem) if model.name == "__main" else model
