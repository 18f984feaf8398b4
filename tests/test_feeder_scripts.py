"""Scripts as people write and save them, and scripts that must be refused."""

import os
import pickle

import numpy as np
import pytest
from dss import DSS
from opendss_oracle import own_run, plain_opendss, supplied_kva

import edsdp
from edsdp.errors import InputError
from edsdp.formats import CURRENT
from edsdp.readers.opendss import read_feeder, read_script, reader, script, snapshot

CIRCUIT = """new circuit.tiny bus1=s basekv=12.47
new line.main bus1=s bus2=café length=2
new load.x bus1=café kv=12.47 kw=900 kvar=300
set voltagebases=[12.47]
calcvoltagebases
"""


def write(folder, **texts):
    for name, text in texts.items():
        (folder / f"{name}.dss").write_text(text, encoding="utf-8")
    return folder / "master.dss"


def assert_same(one, other):
    assert {name: vars(bus) for name, bus in one.buses.items()} == {
        n: vars(b) for n, b in other.buses.items()
    }
    assert [(load.name, load.ports, load.terms) for load in one.loads] == [
        (load.name, load.ports, load.terms) for load in other.loads
    ]
    for first, second in zip(one.elements, other.elements, strict=True):
        assert first.nodes == second.nodes
        np.testing.assert_array_equal(first.admittance, second.admittance)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    (tmp_path / "a.dss").write_bytes((CIRCUIT + "\x1a").replace("\n", newline).encode(encoding))
    assert_same(read_feeder(tmp_path / "a.dss"), read_script(CIRCUIT))


CODE_PAGES = {
    "cp1250": ("Ťok", "ťok2", "Źok", "Ťok2x"),
    "cp1251": ("Ѓора", "Ќора", "џак", "яак"),
    "cp1256": ("بب", "وو", "ئئ", "نن"),
    "cp866": ("шаг", "шга", "Бак", "Нак"),
    "gbk": ("北站", "斌站", "甲", "芗"),
    "shift_jis": ("ア", "ヂ", "東A", "駅"),
}


@pytest.mark.parametrize("encoding", CODE_PAGES)
def test_names_in_other_code_pages_stay_apart_and_match_across_files(tmp_path, encoding):
    names = CODE_PAGES[encoding]
    lines = "".join(f"new line.l{k} bus1=s bus2={name}\n" for k, name in enumerate(names))
    (tmp_path / "master.dss").write_bytes(
        f"new circuit.c bus1=s\n{lines}redirect load.dss".encode(encoding)
    )
    (tmp_path / "load.dss").write_bytes(f"new load.x bus1={names[0]}.1.2.3 kv=115".encode(encoding))
    feeder = read_feeder(tmp_path / "master.dss")
    assert len(feeder.buses) == 5 and len(feeder.loads) == 1 and not feeder.unserved_kw
    assert "set encoding" in " ".join(feeder.notes)

    (tmp_path / "s.yaml").write_text(f"feeder: master.dss\nencoding: {encoding}\nprices: 1")
    assert set(edsdp.load_scenario(tmp_path / "s.yaml").feeder.buses) == {
        "s",
        *map(str.lower, names),
    }


def test_western_names_keep_their_letters_and_ignore_case(tmp_path):
    names = ["größe", "nº1", "são_joão", "estação", "é", "jyväskylä"]
    text = "new circuit.c bus1=s ! 20 °C \N{EN DASH} «gut»\n" + "".join(
        f"new\xa0\xa0line.l{k} bus1=s bus2={name}\nnew load.l{k} bus1={name.capitalize()} kv=115\n"
        for k, name in enumerate(names)
    )
    (tmp_path / "a.dss").write_bytes(text.encode("cp1252"))
    feeder = read_feeder(tmp_path / "a.dss")
    assert [load.bus for load in feeder.loads] == names and "encoding" not in " ".join(feeder.notes)
    for encoding, message in [
        ("ascii", "line 1 of a file is not in ascii"),
        ("hex", "not an encoding"),
    ]:
        with pytest.raises(InputError, match=message):
            read_feeder(tmp_path / "a.dss", encoding=encoding)


def test_properties_of_older_versions_are_read():
    unit = "new pvsystem.p bus1=café kv=12.47 kva=600 pmpp=500 pf=0.8 "
    control = (
        "new xycurve.c npts=2 xarray=[.5 1.5] yarray=[0 0]\n"
        "new invcontrol.i vvc_curve1=c enabled=no "
    )
    old = read_script(
        f"{CIRCUIT}{unit}kvarLimit=90 pctPmpp=60\n{control}VV_RefReactivePower=VARMAX_VARS"
    )
    assert old.units["pvsystem.p"].nominal_kva == pytest.approx(-300 - 90j)
    assert old.units["pvsystem.p"].nameplate == {"kva": 200, "q_min_kvar": -30, "q_max_kvar": 30}


def test_abbreviations_comments_variables_and_continuations():
    text = """/* new load.hidden bus1=s
    */
    NEW object=Circuit.tiny bus1=s, basekv = 12.47 // a remark
    var @size=900 @where=café
    New "Line.main" s @where ! length=5
    more length=(1 1 +)
    new load.x bus1=@where.1.2.3 kv=12.47 kw=1
    Load.x.kw=@size
    set voltagebases=[12.47]
    ~kvar=300
    calcv"""
    assert_same(read_script(text), read_script(CIRCUIT))


def test_windows_paths_and_the_folder_that_compile_leaves(tmp_path):
    parts = tmp_path / "My Parts"
    parts.mkdir()
    write(
        parts,
        Circuit=CIRCUIT,
        Half="edit load.x kw=450 kvar=150",
        Whole="edit load.x kw=900 kvar=300",
    )
    (parts / "XY.csv").write_text("bus,x,y\nS, 1, 2\nnowhere, 3, 4\n")
    master = r"""Redirect (my parts\CIRCUIT.DSS)
        cd C:\Users\someone
        Compile "C:\Users\someone\My Parts\half.dss"
        Redirect .\whole
        BusCoords xy.csv
        BusCoords lost.csv"""
    feeder = read_feeder(write(tmp_path, master=master))
    assert feeder.loads[0].nominal_kva == 900 + 300j
    assert feeder.buses["s"].xy == (1, 2)
    assert "lost.csv" in feeder.notes[0]

    reader._recent.clear()
    again = read_script(pickle.loads(pickle.dumps(feeder)).script)
    assert_same(again, feeder)
    assert (again.script, again.notes) == (feeder.script, feeder.notes)


def test_a_changed_file_is_read_again(tmp_path):
    master = write(tmp_path, master=CIRCUIT + "redirect size.dss", size="load.x.kw=1")
    assert read_feeder(master) is read_feeder(master)
    write(tmp_path, size="load.x.kw=2")
    assert read_feeder(master).loads[0].nominal_kva.real == 2


SHAPES = [
    "npts=4 interval=6 mult=[.2 .4 .9 .5]",
    "npts=4 minterval=360 mult=(file=one.csv)",
    "npts=24 interval=6 mult=(file=one.csv)",
    "npts=3 interval=8 mult=(file=one.csv) action=normalize",
    "npts=4 interval=6 mult=(file=two.csv, col=2, header=yes) qmult=(file=one.csv)",
    "4 6 csvfile=one.csv",
    "npts=4 interval=6 pqcsvfile=pairs.csv",
    "npts=4 interval=6 sngfile=four.sng",
    "npts=4 interval=6 mult=(dblfile=four.dbl)",
    "npts=4 interval=6 mult=[100 400 800 300] useactual=yes",
    "npts=4 interval=6 mult=[100 400 800 300] qmult=[10 90 70 20] useactual=yes",
]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("load", ["pf=.9", "kvar=300", "kvar=300 model=6", "pf=.9 status=fixed"])
def test_daily_shapes_give_the_powers_of_opendss_in_daily_mode(tmp_path, shape, load):
    (tmp_path / "one.csv").write_text("0.2\n0.4\n0.9\n0.5\n")
    (tmp_path / "two.csv").write_text("hour,factor\n6,0.3\n12,0.8\n18,1\n24,0.6\n")
    (tmp_path / "pairs.csv").write_text("0.3,0.1\n0.8,0.7\n1,0.9\n0.6,0.2\n")
    np.array([0.25, 0.5, 1, 0.75], "<f4").tofile(tmp_path / "four.sng")
    np.array([0.3, 0.5, 1, 0.7], "<f8").tofile(tmp_path / "four.dbl")
    text = (
        f"{CIRCUIT}new loadshape.day {shape}\nnew load.y bus1=s kv=12.47 kw=500 {load} daily=day\n"
    )
    master = write(tmp_path, master=text)
    feeder = read_script(read_feeder(master).script)
    minutes = 480 if "interval=8" in shape else 360
    result = edsdp.solve(edsdp.Scenario(feeder=feeder, prices=[1] * 3, slot_minutes=minutes))
    assert supplied_kva(result) == pytest.approx(
        own_run(f'redirect "{master}"', 3, minutes), rel=1e-7
    )


def test_a_shape_with_its_own_hours_is_interpolated(tmp_path):
    (tmp_path / "day.csv").write_text("0,0.2\n6,0.8\n24,0.2\n")
    text = CIRCUIT + "new loadshape.day npts=3 interval=0 csvfile=day.csv\nload.x.daily=day"
    shape = read_feeder(write(tmp_path, master=text)).shapes["load.x"]["daily"]
    assert shape.p[shape.hours <= 6].mean() == pytest.approx(0.5)


def test_reading_leaves_no_trace(tmp_path, monkeypatch):
    busy = """new energymeter.m line.main 1 action=save
        new monitor.v line.main 1
        new loadshape.s 2 1 [1 2] act=dblsave
        ~ action=sngsave
        new generator.g bus1=s kv=12.47 kw=1 debug=yes
        set tracecontrol=yes log=yes recorder=yes querylog=yes demand=yes casename=case datapath=out
        solve
        var @command=export
        @command voltages
        sh voltages
        save circuit
        dump
        plot profile
        fileedit master.dss
        doscmd echo made > made.txt
        solve mode=yearly number=8760
        closedi"""
    master = write(tmp_path, master=CIRCUIT + busy)
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    switches = DSS.AllowChangeDir, DSS.AllowEditor
    feeder = read_feeder(master)
    assert os.getcwd() == str(tmp_path / "here")
    assert (DSS.AllowChangeDir, DSS.AllowEditor) == switches
    assert "shell command" in feeder.notes[0] and "yearly" in feeder.notes[1]

    # Nor does the script that the feeder carries, in an OpenDSS that would let it write.
    dss = plain_opendss()
    dss.DataPath = str(tmp_path / "here")
    dss.Text.Commands(feeder.script.split("\n"))
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["here", "master.dss"]


def test_a_second_definition_edits_the_first():
    feeder = read_script(CIRCUIT + "new load.x kw=5\n~ kvar=2")
    assert [load.nominal_kva for load in feeder.loads] == [5 + 2j]
    assert "load.x is defined twice" in feeder.notes[0]


REFUSED = {
    "redirect master.dss": "line 6: master.dss includes itself",
    "redirect other.dss": "other.dss, line 1: master.dss includes itself",
    "redirect lost.dss": "line 6: there is no file 'lost.dss'",
    "frobnicate": "line 6: 'frobnicate' is not an OpenDSS command",
    "set colour=red": "line 6: 'colour' is not an OpenDSS option",
    "new line.b bus1=s bus2=b linecode=lost": "line 6: OpenDSS says: .*lost",
    "new load.b bus1=s kw=plenty": "line 6: OpenDSS says",
    "load.lost.kw=3": "line 6: OpenDSS says: .*lost",
    "new load.z bus1=s model=8": "load.z has model=8 but no coefficients",
    "new load.z bus1=s kv=0": "load.z has kv=0",
    "new isource.i bus1=s amps=3": "isource.i cannot be represented",
    "new indmach012.motor bus1=s": "indmach012.motor cannot be represented",
    "new generator.g bus1=s model=6 usermodel=motor.dll": "generator.g loads a program",
    "new vsource.other bus1=café basekv=12.47 frequency=50": (
        "vsource.other is not at the circuit's 60 Hz"
    ),
    "disable vsource.source": "source",
    "set cktmodel=positive": "one-phase equivalent",
    "new line.b bus1=s bus2=b phases=90000": "line 6: OpenDSS crashed or ran out of memory",
    "new load.b bus1=s.-1": "in the solve that follows its last line: OpenDSS crashed",
    "new loadshape.s npts=2 mult=(file=other.dss)": "row 1 of the data in other.dss",
    "clear": "defines no circuit",
}


@pytest.mark.parametrize("line", REFUSED)
def test_refusals_name_the_file_and_the_fault(tmp_path, line):
    with pytest.raises(InputError, match=REFUSED[line]) as caught:
        read_feeder(write(tmp_path, master=CIRCUIT + line, other="redirect master.dss"))
    assert str(tmp_path) in str(caught.value)


def test_limits_on_size(tmp_path, monkeypatch):
    doubling = {f"part{k}": f"redirect part{k + 1}.dss\n" * 2 for k in range(25)}
    master = write(tmp_path, master=CIRCUIT + "redirect part0.dss", part25="", **doubling)
    monkeypatch.setattr("edsdp.readers.opendss.files.MAX_FILES", 200)
    with pytest.raises(InputError, match="200 files"):
        script.flatten(master, 60)
    monkeypatch.setattr(snapshot, "MAX_NODES", 5)
    with pytest.raises(InputError, match="6 nodes, above the limit of 5"):
        reader._load(CIRCUIT, 60, None, CURRENT, ())


def test_what_is_no_script(tmp_path):
    (tmp_path / "book.xlsx").write_bytes(b"PK\x03\x04\x14\x00\x00\x00" + bytes(range(256)))
    for path, message in [
        ("book.xlsx", "not a text file"),
        ("lost.dss", "no such file"),
        (".", "no such file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_feeder(tmp_path / path)
    with pytest.raises(InputError, match="cannot name the file"):
        read_script("redirect a.dss")
