import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import example, given
from hypothesis import strategies as st
from omegaconf import OmegaConf

from forestseg.config.words import format_value, protect_path, quote


def through_hydra(word):
    """The value that a config ends up with."""
    return OmegaConf.create({"key": OverridesParser.create().parse_override(word).value()}).key


@given(st.text(alphabet="ab1 \\'\"${}[](),=:~é森"))
@example("\\${x}\\")
@example("${oc.env:HOME}")
def test_quoted_text_comes_back_as_it_was(text):
    assert through_hydra("key=" + quote(text)) == text


@pytest.mark.parametrize(
    "path", ["forêt.las", "plot (1).las", "a,b.las", "2024_01", "a=b/[1].las", "it's", "a~"]
)
def test_a_path_valued_key_takes_any_path_unquoted(path):
    assert through_hydra(protect_path(f"leafwood.checkpoint={path}")) == path


def test_a_path_valued_key_still_takes_null_quotes_and_the_home_folder(monkeypatch):
    monkeypatch.setenv("HOME", "/home/a b")
    assert through_hydra(protect_path("data.root=null")) is None
    assert through_hydra(protect_path("data.root='a b'")) == "a b"
    assert through_hydra(protect_path("data.root=~/trees")) == "/home/a b/trees"


def test_in_a_sweep_commas_part_paths_unless_the_whole_exists(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert protect_path("data.root=é,b", multirun=True) == "data.root='é','b'"
    (tmp_path / "é,b").mkdir()
    assert protect_path("data.root=é,b", multirun=True) == "data.root='é,b'"


@pytest.mark.parametrize("value", [None, True, 3, 1e-7, "007", "a, b", [1.5, [2, "x y"]], {"x": 1}])
def test_python_values_keep_their_type(value):
    assert through_hydra("key=" + format_value(value)) == value
