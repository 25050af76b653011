import json
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from click.testing import CliRunner
from pandapower.control import ConstControl

from polyopf.cli import main
from polyopf.errors import InputError
from polyopf.opf import load_network
from tests.opf.files.pandapower.nets import feeder
from tests.opf.files.pandapower.random_nets import random_net

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def assert_same(first, second):
    for name in ("bus", "gen", "branch", "gencost"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), 1e-9, 1e-13)
    assert first.warnings == second.warnings


def test_a_saved_net_is_the_net(read):
    net = random_net(0)
    ConstControl(net, "load", "p_mw", net.load.index[0])
    assert_same(read(pp.to_json(net).encode("utf-16"), "net.JSON"), load_network(net))


def test_a_file_of_an_older_format_is_read_as_pandapower_reads_it():
    path = Path(pp.__file__).parent / "networks" / "power_system_test_case_jsons" / "case14.json"
    assert_same(load_network(path), load_network(pp.from_json(str(path))))


def test_a_saved_net_is_a_case_for_every_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(feeder(), "net.json")
    for command in (
        "solve net.json --json out.json --certificate proof",
        "verify net.json proof",
        "inspect net.json",
        "export net.json -o net.dat-s",
    ):
        done = CliRunner().invoke(main, command, catch_exceptions=False)
        assert done.exit_code == 0, done.output
    result = json.loads(Path("out.json").read_text())
    assert result["cost"] == pytest.approx(500, rel=1e-6)
    assert result["net"]["res_ext_grid"][0]["p_mw"] == pytest.approx(50, rel=1e-6)


def test_no_code_that_a_file_names_is_run(read, tmp_path, monkeypatch):
    (tmp_path / "named_in_a_net.py").write_text("class Thing: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "named_in_a_net", "_class": "Thing", "_object": "{}"}
    saved = json.loads(pp.to_json(feeder()))
    fields = saved["_object"]
    loads = json.loads(fields["load"]["_object"])
    loads["data"][0][0] = thing
    fields["load"] |= {"_object": json.dumps(loads), "_module": "named_in_a_net"}
    fields |= {"name": thing, "more": thing, "user_pf_options": {"init": thing}}
    assert_same(read(json.dumps(saved), "net.json"), load_network(feeder()))
    assert "named_in_a_net" not in sys.modules


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:3000], r"line \d+, column \d+: this is cut off"),
        (lambda text: text.replace("50.0,0.0", "50.0,,0.0"), r"net\.load, line 1, column \d+"),
        (lambda text: text.replace("50.0,0.0", "50.0"), r"net\.load 0: \d+ values for"),
        (lambda text: text.replace("50.0,0.0", "null,0.0"), r"net\.load 0: p_mw is missing"),
        (lambda text: text.replace("1,50.0,0.0", "1.5,50.0,0.0"), r"net\.load 0: its bus is not"),
        (lambda text: text.replace('"load": {', '"lod": {'), "the net has no load"),
        (lambda text: '{"type": "polynomial"}', "not a net that pandapower.to_json saved"),
        (lambda text: "[" * 10**5, "nested too deeply"),
    ],
)
def test_damage_is_named_with_its_place(read, damage, cause):
    with pytest.raises(InputError, match=r"net\.json: .*" + cause):
        read(damage(pp.to_json(feeder())), "net.json")
