"""Limits on model files. They lie well above real models, and keep a broken file from filling time or memory."""

from torchscape.errors import InputError

FILE_BYTES = 64 * 2**20
VARIABLES = 20_000
NESTING = 1_000  # brackets in an expression, or elements in an XML file
EXPONENT = 1_000  # the size of a power that is written as a number
OPERATIONS = 2_000_000  # in all the expressions of a file, with SBML functions written out
FUNCTION_OPERATIONS = 50_000  # in one SBML function, with the functions that it calls written out
XML_ELEMENTS = 1_000_000
XML_TERMS = 5_000  # in one MathML sum or product
ELIMINATION = 2_000_000  # steps to find the conserved quantities
NOISE_ENTRIES = 2_000_000  # terms of a diffusion matrix that is built from reactions


def check_variables(count: int) -> None:
    if count > VARIABLES:
        raise InputError(f"There are {count:,} variables, and the limit is {VARIABLES:,}. Reduce the model.")


class Budget:
    """Counts the operations that one file asks for."""

    def __init__(self) -> None:
        self._left = OPERATIONS

    def spend(self, count: int) -> None:
        self._left -= count
        if self._left < 0:
            raise InputError(f"The equations hold more than the limit of {OPERATIONS:,} operations. Reduce the model.")
