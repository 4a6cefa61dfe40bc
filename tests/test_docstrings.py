"""Every public name is documented, and the examples in the docstrings run."""

import dataclasses
import doctest
import enum
import inspect

import pytest

import pgm_torch

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (pgm_torch, pgm_torch.sudoku, pgm_torch.jigsaw)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
ENTRY_POINTS = (
    "FactorGraph belief_propagation exact_inference fit sample sinkhorn sudoku.solve sudoku.read sudoku.generate "
    "sudoku.check sudoku.log_marginals jigsaw.solve jigsaw.scramble jigsaw.unscramble"
)


@pytest.mark.parametrize("name", PUBLIC)
def test_help_shows_every_field_and_method(name):
    thing = PUBLIC[name]
    assert thing.__doc__ and not thing.__doc__.startswith(f"{thing.__name__}(")
    if not inspect.isclass(thing):
        return
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    if issubclass(thing, enum.Enum):
        fields = list(thing.__members__)
    assert [field for field in fields if not field.startswith("_") and f"{field}:" not in thing.__doc__] == []
    members = {key: member for key, member in vars(thing).items() if not key.startswith("_")}
    methods = {key: member for key, member in members.items() if callable(member) or isinstance(member, property)}
    assert [key for key, method in methods.items() if not method.__doc__] == []


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>>" in thing.__doc__])
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_every_entry_point_has_an_example():
    assert [name for name in ENTRY_POINTS.split() if ">>>" not in PUBLIC[f"pgm_torch.{name}"].__doc__] == []
