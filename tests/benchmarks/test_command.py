def test_benchmark_needs_no_data_or_peer(run, monkeypatch):
    monkeypatch.delenv("PGM_TORCH_DATA", raising=False)
    sections = run("benchmark", "fused", "operators", "piece-size", "uai", "--repeats", 1, "--json").summary()[
        "sections"
    ]
    assert (
        sections["fused"][0]["set"] == "generated"
        and sections["piece-size"][0]["scrambles"] == 8
        and sections["uai"] == []
    )
