"""The public names load, and no subpackage hides behind one."""

import pkgutil

import torchscape


def test_every_public_name_loads():
    assert all(callable(getattr(torchscape, name)) for name in dir(torchscape) if name != "__version__")


def test_no_public_name_is_also_a_module():
    assert not {module.name for module in pkgutil.iter_modules(torchscape.__path__)} & set(dir(torchscape))
