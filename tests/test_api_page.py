"""docs/api.md keeps up with the code."""

import dataclasses
import inspect
import re

import pytest
from helpers import ROOT

import kaczjax
from kaczjax import compat, problems
from kaczjax.methods import Method

PAGE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in (("", kaczjax), ("compat.", compat), ("problems.", problems))
    for name in module.__all__
}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}
FUNCTIONS["Run.finish"] = kaczjax.Run.finish
METHODS = {n: v for n, v in PUBLIC.items() if isinstance(v, type) and issubclass(v, Method)}


def parameters(function):
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


def signature(name, function):
    bare = [p.replace(annotation=p.empty) for p in parameters(function)]
    return name + str(inspect.Signature(bare)).replace("'", '"')


def section(title):
    """Its signatures, and the arguments that its table explains."""
    text = re.search(rf"^#+ {re.escape(title)}\n(.*?)(?=^#|\Z)", PAGE, re.M | re.S)[1]
    block = re.search(r"```text\n(.*?)```", text, re.S)[1]
    return re.sub(r"\n +", " ", block).splitlines(), re.findall(r"^\| `\**(\w+)` \| \S", text, re.M)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_its_signature_and_a_line_for_each_argument(name):
    function = FUNCTIONS[name]
    expected = [signature(name, function)], [p.name for p in parameters(function)]
    assert section(f"`{name}`") == expected


def test_the_methods_have_their_signatures_and_a_line_for_each_option():
    signatures, options = section("Methods")
    assert sorted(signatures) == sorted(signature(*pair) for pair in METHODS.items())
    assert sorted(options) == sorted({p.name for v in METHODS.values() for p in parameters(v)})


def test_nothing_public_is_missing_and_nothing_else_is_listed():
    assert sorted(re.findall(r"^#+ `(.*)`$", PAGE, re.M)) == sorted(FUNCTIONS)
    names = [*PUBLIC, "__version__", *kaczjax.History._fields]
    names += [field.name for field in dataclasses.fields(kaczjax.Solution)]
    names += [*vars(kaczjax.Solution), *vars(kaczjax.Run)]
    missing = [n for n in names if n[0] != "_" and not re.search(rf"[`\n]{n}\b", PAGE)]
    assert missing == []
