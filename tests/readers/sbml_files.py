"""Small SBML files, written from short descriptions."""

import libsbml


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>", 1)[1]


def species(name, amount, compartment="cell", boundary=False, as_amount=False):
    return (
        f'<species id="{name}" compartment="{compartment}" initialAmount="{amount}" constant="false" '
        f'hasOnlySubstanceUnits="{str(as_amount).lower()}" boundaryCondition="{str(boundary).lower()}"/>'
    )


def reaction(name, uses, makes, law, local=""):
    def side(tag, names):
        entries = "".join(f'<speciesReference species="{each}" stoichiometry="1" constant="true"/>' for each in names)
        return f"<{tag}>{entries}</{tag}>" if names else ""

    local = local and f"<listOfLocalParameters>{local}</listOfLocalParameters>"
    return (
        f'<reaction id="{name}" reversible="false">{side("listOfReactants", uses)}{side("listOfProducts", makes)}'
        f"<kineticLaw>{math(law)}{local}</kineticLaw></reaction>"
    )


def document(name="Small", **lists):
    lists = {"Compartments": '<compartment id="cell" size="1" constant="true"/>'} | lists
    body = "\n".join(f"<listOf{tag}>{content}</listOf{tag}>" for tag, content in lists.items())
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">\n'
        f'<model name="{name}">\n{body}\n</model>\n</sbml>\n'
    )


def birth_and_death(death="k*A", name="Small", **more):
    return document(
        name,
        Species=species("A", 1),
        Parameters='<parameter id="k" value="2" constant="false"/>',
        Reactions=reaction("birth", [], ["A"], "3") + reaction("death", ["A"], [], death),
        **more,
    )
