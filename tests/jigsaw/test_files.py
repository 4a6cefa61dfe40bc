import json

import pytest

from pgm_torch import InputError, jigsaw


def test_layout_version_1_opens(tmp_path):
    stored = {
        "pieces": [[1, -1], [0, 2]],
        "turns": [[3, 0], [0, 1]],
        "confidence": [[[0, 0], [0.5, 0]], [[1, 0], [0, 0]]],
    }
    layout = {
        "format": "pgm_torch.layout",
        "version": 1,
        "piece_size": [8, 8],
        "names": None,
        "boards": [stored],
    }
    path = tmp_path / "layout.json"
    path.write_text(json.dumps(layout))
    jigsaw.write_layout(path, jigsaw.read_layout(path), piece_size=(8, 8))
    assert json.loads(path.read_text()) == layout
    for change, message in (
        ({"version": 2}, "version 2"),
        ({"boards": [{}]}, "lacks 'pieces'"),
        ({"boards": 3}, "usable"),
    ):
        path.write_text(json.dumps(layout | change))
        with pytest.raises(InputError, match=message):
            jigsaw.read_layout(path)
