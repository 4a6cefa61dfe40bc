"""Reading a model of either format, which is told from the content."""

import re

from pgm_torch.common.errors import InputError
from pgm_torch.inference.model.graph import FactorGraph
from pgm_torch.io.models.bif import parse_bif
from pgm_torch.io.models.uai import parse_uai
from pgm_torch.io.streams import PathLike, read_text

_BIF_START = re.compile(r"\b(network|variable|probability)\b[^{}\n]*\s*\{", re.IGNORECASE)


def read_model(path: PathLike) -> FactorGraph:
    text = read_text(path)
    if text.lstrip().startswith("<"):
        raise InputError(f"{path}: this is XML, such as XMLBIF; save the network as BIF or UAI")
    return (parse_bif if _BIF_START.search(text) else parse_uai)(path, text)
