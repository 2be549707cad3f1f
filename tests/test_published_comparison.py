"""experiments/published/published_comparison.py finds the reference fronts."""

import pytest

from experiments.published.published_comparison import front_files


def test_fronts_are_found_under_jmetals_names_and_in_lower_case(tmp_path):
    files = {"lircmop1": tmp_path / "LIRCMOP1.csv", "lircmop10": tmp_path / "lircmop10.csv"}
    for path in files.values():
        path.touch()
    assert front_files(tmp_path, list(files)) == files
    with pytest.raises(ValueError, match=r"lacks LIRCMOP2\.csv; .*referenceFrontsCSV"):
        front_files(tmp_path, [*files, "lircmop2"])
