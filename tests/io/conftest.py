import pytest
from hypothesis import strategies as st


@pytest.fixture(scope="session")
def mangle():
    """Cut, repeat or overwrite a few stretches of a file."""
    junk = st.sampled_from([b"", b"\n", b",", b'"', b"-", b" ", b"0", b"9" * 30, b"[", b"\t", b"#", b"-1"]) | st.binary(
        max_size=4
    )

    def apply(data, content):
        for _ in range(data.draw(st.integers(1, 4))):
            start = data.draw(st.integers(0, len(content)))
            skip = data.draw(st.sampled_from([0, 1, 2, 9, -9, 100, 10**6]))
            content = content[:start] + data.draw(junk) + content[max(start + skip, 0) :]
        return content

    return apply
