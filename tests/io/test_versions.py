import json

import pytest

from pgm_torch import InputError, jigsaw
from pgm_torch.common.errors import check_version
from pgm_torch.io.presets import read_preset


@pytest.mark.parametrize("version", [1, "1", 1.0, " 1.0"])
def test_a_version_may_be_in_quotes(version, tmp_path):
    (tmp_path / "preset").write_text(f"version = {json.dumps(version)}\nrounds = 3")
    assert read_preset(tmp_path / "preset") == {"rounds": 3}
    boards = [{"pieces": [[0]], "turns": [[1]]}]
    (tmp_path / "layout").write_text(json.dumps({"format": "pgm_torch.layout", "version": version, "boards": boards}))
    assert jigsaw.read_layout(tmp_path / "layout")[0].turns == 1


@pytest.mark.parametrize(
    ("version", "message"), [("3", "version 3.*upgrade"), ("one", "whole number"), (True, "whole"), (0, "whole")]
)
def test_other_versions_are_explained(version, message):
    with pytest.raises(InputError, match=message):
        check_version(version, 2)
