import copy

import bare
import pandas as pd
import pytest
from helpers import PEAK_DAY, issues_of

import dgda
from dgda.network.feeder import Feeder
from dgda.network.powerflow import peak_flow
from dgda.network.source import read_network

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def everything():
    net = pp.create_empty_network()
    hv, mv, lv, bar, a, b, c, off, cut = (pp.create_bus(net, kv) for kv in (110, 20, 10, 20, 20, 20, 20, 20, 20))
    net.bus.loc[off, "in_service"] = False
    pp.create_ext_grid(net, hv, vm_pu=1.01)
    kv, mva = (110, 20, 10), (40, 20, 20)
    pp.create_transformer3w_from_parameters(net, hv, mv, lv, *kv, *mva, 10, 10, 10, 0.3, 0.3, 0.3, 30, 0.1)
    pp.create_switch(net, mv, bar, "b")
    cable = "NA2XS2Y 1x185 RM/25 12/20 kV"
    pp.create_line(net, bar, a, 4, cable, parallel=2)
    for length in (2, 3):
        pp.create_line(net, a, b, length, cable)
    pp.create_impedance(net, b, c, 0.01, 0.02, 10)
    pp.create_switch(net, c, pp.create_line(net, bar, c, 9, cable), "l", closed=False)
    pp.create_line(net, bar, b, 5, cable, in_service=False)
    pp.create_switch(net, cut, pp.create_line(net, c, cut, 0.001, cable), "l", closed=False)
    for bus in (lv, a, b, c, off, cut):
        pp.create_load(net, bus, 3, 1, scaling=0.8)
    pp.create_load(net, a, 9, in_service=False)
    pp.create_sgen(net, b, 2, 0.3, scaling=0.5)
    pp.create_gen(net, lv, 1, vm_pu=1.0)
    pp.create_shunt(net, c, -0.5, step=2, max_step=2, vn_kv=21)
    pp.create_shunt(net, a, 0.2)
    pp.create_motor(net, a, 0.3, 0.85, efficiency_percent=90)
    pp.create_storage(net, b, -0.2, 1)
    return net


@pytest.mark.parametrize(
    "make",
    [networks.case33bw, networks.mv_oberrhein, lambda: networks.create_cigre_network_mv("all"), everything],
    ids=["case33bw", "mv_oberrhein", "cigre", "everything"],
)
def test_power_flow_matches_pandapower(make, tmp_path):
    net = make()
    pp.runpp(net, numba=False)
    pp.to_json(net, tmp_path / "net.json")
    before = copy.deepcopy(net)
    feeder = Feeder(read_network(net))
    flow = peak_flow(feeder)

    theirs = net.res_bus.vm_pu.dropna()
    assert [abs(flow.v[feeder.bus_index[str(bus)]]) for bus in theirs.index] == pytest.approx(theirs.tolist(), abs=2e-5)
    loss_kw = 1000 * sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w", "impedance"))
    # What is left is the loss that an open cable's own charging current causes in it.
    assert dgda.inspect(tmp_path / "net.json").loss_kw == pytest.approx(loss_kw, abs=0.1)
    assert pp.toolbox.nets_equal(net, before)


def test_what_is_left_out_is_listed():
    notes = "\n".join(dgda.inspect(everything()).notes)
    for words in ("bus7", "load6", "2,400.0 kW of load: 8", "open ties: line4", "line1+line2", "storage0", "gen0"):
        assert words in notes


def test_an_object_can_be_planned(tmp_path):
    keys = {**PEAK_DAY, "network.source": networks.create_cigre_network_mv("pv_wind"), "economics.load_profile": 0.5}
    result = bare.plan(overrides=keys, out=tmp_path, details=True)
    assert (result.status, result.best.eens_mwh_per_day) == ("gap_reached", 0)
    assert pd.read_csv(tmp_path / "bus_results.csv").existing_generation_kw.sum() == pytest.approx(24 * 0.5 * 1710)


@pytest.mark.parametrize("text", ["", "{}", "[1]", '{"bus": 3}', "[" * 100_000])
def test_other_json_is_refused(text, tmp_path):
    (tmp_path / "net.json").write_text(text)
    assert "pandapower" in issues_of(lambda: dgda.inspect(tmp_path / "net.json"))[0].problem
