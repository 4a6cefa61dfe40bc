"""The formats of Bayesian networks that are not read, and how to convert each."""

import re

from pgm_torch.common.errors import InputError
from pgm_torch.io.streams import PathLike

# Each has a mark in its text, and a method of pyAgrum's that loads it.
_FORMATS = {
    "XMLBIF": (re.compile(r"\A\s*(?=<).*?<BIF\b", re.DOTALL | re.IGNORECASE), "loadBIFXML"),
    "GeNIe's XDSL": (re.compile(r"\A\s*(?=<).*?<smile\b", re.DOTALL), "loadXDSL"),
    "Hugin's NET": (re.compile(r"^[ \t]*potential\s*\(", re.MULTILINE), "loadNET"),
}


def refuse_other_formats(path: PathLike, text: str) -> None:
    for name, (mark, loader) in _FORMATS.items():
        if mark.search(text):
            raise InputError(
                f"{path}: this is {name}, which is not read. These two lines of Python convert it to BIF: "
                f"`import pyagrum; network = pyagrum.BayesNet(); network.{loader}({str(path)!r})` and "
                f"`pyagrum.saveBN(network, {str(path) + '.bif'!r}, allowModificationWhenSaving=True)`"
            )
    if text.lstrip().startswith("<"):
        raise InputError(f"{path}: this is XML; save the network as BIF or UAI")
