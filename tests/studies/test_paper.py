import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxident as ji
from jaxident.reports.study_figures import error_against_samples
from jaxident.studies.specification.toml_file import study_names

PAPER_RMSE = [[3.77, 72.74], [1.00, 18.45], [0.88, 6.37], [3.82, 13.69]]
PAPER_TOTAL_PERCENT = [18.12, 4.60, 1.60, 3.54]


@pytest.fixture(scope="module")
def results():
    return {way: ji.run_study("van-der-pol", sampling=way) for way in ("auto", "full")}


@pytest.mark.parametrize(("way", "recorded"), [("auto", "moments"), ("full", "full")])
def test_the_papers_tables(results, way, recorded):
    summary = results[way].summary
    np.testing.assert_allclose(summary.rmse, PAPER_RMSE, rtol=0.04)
    np.testing.assert_allclose(100 * summary.total_relative_rmse, PAPER_TOTAL_PERCENT, rtol=0.04)
    np.testing.assert_allclose(summary.cramer_rao, [[0.01727, 0.08030]] * 4, rtol=1e-3)
    assert summary.window.values.tolist() == [50, 100, 200, 400]
    assert set(summary.sampling.values) == {recorded}
    assert not summary.failed.any()


def test_drawn_moments_have_the_joint_law_of_full_sampling(results):
    direct, full = (result.dataset.estimate.values.reshape(8, -1) for result in results.values())
    assert stats.ks_2samp(direct, full, axis=1).pvalue.min() > 1e-3
    np.testing.assert_allclose(np.corrcoef(direct), np.corrcoef(full), atol=0.05)


def test_named_studies_load():
    names = ["van-der-pol", "van-der-pol-rate", "van-der-pol-refined"]
    assert study_names() == ["atomic-noise", "dose-schedules", "michaelis-menten", *names]
    systems = {ji.read_study(name).system for name in names}
    assert systems == {ji.System.named("van-der-pol")}


def test_atomic_noise_stays_under_its_bound_and_falls():
    study = dataclasses.replace(ji.read_study("atomic-noise"), samples=[1000, 10_000], trials=300)
    result = ji.run_study(study)
    mae, (slope,) = result.summary.mae.values, result.slopes
    assert (mae < result.summary.bound).all()
    assert slope["slope"] == pytest.approx(np.log10(mae[1] / mae[0]))
    assert slope["slope"] < slope["proved_slope"] == -0.2
    assert "proved -0.200" in str(result)
    assert result.summary.cramer_rao_ratio.isnull().all()
    assert (
        "its proved bound" in error_against_samples(result).axes[0].get_legend_handles_labels()[1]
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"window": 20, "ridge": 0.1},
        {"window": "paper", "ridge": 0.1},
        {"window": "paper", "ridge": "paper", "stride": 250},
    ],
)
def test_no_slope_is_proved_without_the_papers_schedules(settings, tmp_path):
    changes = {"samples": [1000, 3000], "trials": 20, "methods": {"name": "plug-in", **settings}}
    result = ji.run_study(
        dataclasses.replace(ji.read_study("atomic-noise"), **changes), out=tmp_path
    )
    (slope,) = result.slopes
    assert (slope["proved_slope"], slope["hypotheses_hold"]) == (None, False)
    assert "proved -0.2" not in f"{result}{result.details()}"

    manifest = tmp_path / "study.json"
    manifest.write_text(manifest.read_text().replace('slope": null', 'slope": -0.2'))
    assert ji.load_study(tmp_path).slopes == [slope]


def test_the_bound_is_null_where_a_hypothesis_fails():
    study = dataclasses.replace(ji.read_study("van-der-pol-rate"), samples=10_000, trials=20)
    result = ji.run_study(study)
    (cell,) = result.to_dict()["cells"]
    assert cell["bound"] is None
    assert list(cell["failed_hypotheses"]) == ["region"]
    assert 40 <= cell["window"] <= 50
    assert '"region" fails' in str(result)
