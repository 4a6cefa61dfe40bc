"""The formats of Bayesian networks that are not read, and how to convert each."""

import re

from pgm_torch.common.errors import InputError
from pgm_torch.io.streams import PathLike

_BY_PYAGRUM = (
    "`import pyagrum; network = pyagrum.BayesNet(); network.{reader}({source!r})` and "
    "`pyagrum.saveBN(network, {target!r}, allowModificationWhenSaving=True)`"
)
_BY_PGMPY = (
    "`from pgmpy.readwrite import BIFWriter, {reader}` and "
    "`BIFWriter({reader}({source!r}).get_model()).write({target!r})`"
)
# Each has a mark in its text, and a reader. pyAgrum orders the rows of XDSL unlike GeNIe, so it reads only its own.
_FORMATS = (
    ("XMLBIF", r"(?is)\A\s*(?=<).*?<BIF\b", _BY_PYAGRUM, "loadBIFXML"),
    ("pyAgrum's XDSL", r'(?s)\A\s*(?=<).*?<genie\b[^>]*app="aGrUM', _BY_PYAGRUM, "loadXDSL"),
    ("GeNIe's XDSL", r"(?s)\A\s*(?=<).*?<smile\b", _BY_PGMPY, "XDSLReader"),
    ("Hugin's NET", r"(?m)^[ \t]*potential\s*\(", _BY_PYAGRUM, "loadNET"),
)


def refuse_other_formats(path: PathLike, text: str) -> None:
    for name, mark, lines, reader in _FORMATS:
        if re.search(mark, text):
            raise InputError(
                f"{path}: this is {name}, which is not read. Unless it is compressed, these two lines of Python "
                f"convert it to BIF: {lines.format(reader=reader, source=str(path), target=f'{path}.bif')}"
            )
    if text.lstrip().startswith("<"):
        raise InputError(f"{path}: this is XML; save the network as BIF or UAI")
