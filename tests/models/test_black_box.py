import pytest

from models import cstr_multi_model, cstr_rbf


def test_the_papers_example_runs_free_within_its_errors():
    fitted, fresh = cstr_multi_model.experiment(0), cstr_multi_model.experiment(1)
    _, fit = cstr_multi_model.identify(fitted, (6,))
    assert cstr_multi_model.free_run_error(fit, fitted) < 1.14
    assert cstr_multi_model.free_run_error(fit, fresh) < 4.14


def test_the_multi_model_script_on_the_daisy_reactor(public_data, tmp_path, capsys):
    plot = tmp_path / "plot.png"
    path = str(public_data("daisy_cstr.dat"))
    cstr_multi_model.main(["--daisy", path, "--orders", "2", "--plot", str(plot)])
    assert float(capsys.readouterr().out.split()[-1].rstrip("%")) < 0.4
    assert plot.stat().st_size


def test_the_radial_basis_study_drops_whole_rows_from_both_parts(public_data):
    for y, u in cstr_rbf.records(public_data("daisy_cstr.dat"), 0.15):
        assert y.isnan().all(1).sum() == y.isnan().any(1).sum() == 150 and len(u) == 1000


def test_a_file_that_is_not_there_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        cstr_rbf.main([str(tmp_path / "absent.dat")])
    assert "absent.dat" in capsys.readouterr().err
