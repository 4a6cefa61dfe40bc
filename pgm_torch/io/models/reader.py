"""Reading a model of either format, which is told from the content."""

import re

from pgm_torch.common.errors import InputError
from pgm_torch.inference.model.graph import FactorGraph
from pgm_torch.io.models.bif import parse_bif
from pgm_torch.io.models.foreign import refuse_other_formats
from pgm_torch.io.models.uai import parse_uai
from pgm_torch.io.streams import PathLike, read_text

_BIF_START = re.compile(r"\b(network|variable|probability)\b[^{}\n]*\s*\{", re.IGNORECASE)
_UAI_START = re.compile(r"\b(MARKOV|BAYES)\b", re.IGNORECASE)


def read_model(path: PathLike) -> FactorGraph:
    text = read_text(path)
    refuse_other_formats(path, text)
    if _BIF_START.search(text):
        return parse_bif(path, text)
    if not _UAI_START.search(text):
        raise InputError(f"{path}: expected a BIF network, or a UAI model that starts with MARKOV or BAYES")
    return parse_uai(path, text)
