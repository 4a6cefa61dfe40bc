import json
from pathlib import Path

import pytest

from tests.cli.sudoku.test_records import WRITERS


@pytest.fixture
def solve(run):
    def call(records, *flags, form="jsonl"):
        WRITERS[form](records) if isinstance(records, list) else Path("in").write_text(records)
        done = run("sudoku", "solve", "in", "-o", "out.jsonl", "--json", *flags)
        done.records = [
            json.loads(line, parse_constant=pytest.fail) for line in Path("out.jsonl").read_text().splitlines()
        ]
        done.column = lambda name: [record.get(name) for record in done.records]
        return done

    return call
