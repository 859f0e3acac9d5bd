import json
import subprocess
import sys
from pathlib import Path

import pytest

from spn.cli.main import main

NETS = Path(__file__).parents[2] / "nets"
KANBAN = str(NETS / "kanban.py")
TWO_STATES = """
import spn
print("loading")
net = spn.Net()
net.parameter("mu", 3)
net.timed("fail", 1, inputs=net.place("up", 1), outputs=net.place("down"))
net.timed("repair", "mu", inputs="down", outputs="up")
"""


def solved(capsys, *arguments):
    assert main(["solve", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_p_sets_an_argument_of_make_net(capsys):
    document = solved(capsys, KANBAN, "-p", "n=1")
    assert document["tangible"] == 160
    assert document["measures"] == {"throughput": pytest.approx(0.0925846346333826, rel=1e-8)}


def test_without_measures_it_gives_an_overview(capsys, tmp_path):
    (file := tmp_path / "mine.py").write_text(TWO_STATES)
    measures = solved(capsys, file, "-p", "mu=1/3")["measures"]
    assert len(measures) == 6
    assert measures["probability(up > 0)"] == pytest.approx(0.25)


def test_m_adds_measures_with_or_without_a_name(capsys, tmp_path):
    (file := tmp_path / "mine.py").write_text(TWO_STATES)
    measures = ["a=probability(up == 1)", "mean(up, at=[0])", "never=mean_time(until=up > 1)"]
    document = solved(capsys, file, *(word for text in measures for word in ("-m", text)))
    assert document["measures"] == {"a": pytest.approx(0.75), measures[1]: [1], "never": "inf"}


@pytest.mark.parametrize(
    ("code", "arguments", "said"),
    [
        (None, [], "No such file"),
        ("net = (", [], "line 1"),
        ("x = 1", [], "neither `net`"),
        ("import spn\nspn.Net().timed('t', 'rat')", [], "line 2: the rate of 't'"),
        ("def make_net(size):\n    return 1 / size", [], "-p size=VALUE"),
        ("def make_net(size):\n    return 1 / size", ["-p", "size=0"], "line 2: ZeroDivisionError"),
        (TWO_STATES, ["-p", "muu=1"], "did you mean 'mu'"),
        (TWO_STATES, ["-p", "mu=fast"], "must be a number"),
        (TWO_STATES, ["-p", "mu=-1"], "rate of 'repair' is -1"),
        (TWO_STATES, ["-m", "x=mean(upp)"], "did you mean 'up'"),
        (TWO_STATES + "net.timed('leak', 1, outputs='up')", [], "--unbounded up"),
    ],
)
def test_a_mistake_gets_a_short_message(capsys, tmp_path, code, arguments, said):
    file = tmp_path / "mine.py"
    if code is not None:
        file.write_text(code)
    assert main(["solve", str(file), *arguments]) == 1
    out, err = capsys.readouterr()
    assert said in err
    assert not out


@pytest.mark.parametrize("name", ["kanban.py", "fms.py"])
def test_a_small_net_imports_nothing_heavy(name):
    script = (
        "import sys; from spn.cli.main import main;"
        f"assert main(['solve', {str(NETS / name)!r}, '-p', 'n=1']) == 0;"
        "assert not {'numba', 'llvmlite', 'scipy', 'pandas', 'sympy'} & sys.modules.keys()"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
