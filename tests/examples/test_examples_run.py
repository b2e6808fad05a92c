import matplotlib.pyplot as plt
import pytest
from example_files import PATHS, load

LONG = {"bridge_network", "crash_probability", "fitzhugh_nagumo", "inverse_control"}
# Its own test runs its main, which trains for over a minute.
NAMES = [name for name in PATHS if name != "pixels_to_goals"]


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.slow) if x in LONG else x for x in NAMES]
)
@pytest.mark.usefixtures("short_training")
def test_main_prints_and_draws(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    load(name).main()
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed
    if PATHS[name].parent.name not in ("planning", "control"):
        assert "our" in printed
        assert [path.name for path in tmp_path.iterdir()] == [f"{name}.png"]
