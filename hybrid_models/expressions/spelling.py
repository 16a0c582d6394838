"""Check names, and give mathematics that was pasted from elsewhere a plain spelling."""

import re
import unicodedata

from hybrid_models.errors import ModelError
from hybrid_models.messages import quote

MINUS_SIGNS = "−–—‐‑‒﹣－"
INVISIBLE = "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad"
RESERVED = ("t", "dt", "mode", "pi", "and", "or", "not", "true", "false")

_NAME = re.compile(r"[^\W\d][\w\u0300-\u036f]*")
_NOISE = re.compile(r"dW([0-9]*|_.+)")
_SIGNS = str.maketrans(
    {
        **dict.fromkeys(MINUS_SIGNS, "-"),
        **dict.fromkeys("×·⋅∗∙", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("≤⩽≦", "<="),
        **dict.fromkeys("≥⩾≧", ">="),
        **dict.fromkeys("“”„", '"'),
        **dict.fromkeys("‘’", "'"),
        "≠": "!=",
        "∧": "&",
        "∨": "|",
        "¬": "!",
        "⇒": "=>",
        "→": "=>",
    }
)
_LOOKALIKES = str.maketrans({"\u00b5": "\u03bc", **dict.fromkeys(INVISIBLE)})
_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_LOWERED = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")


def plain_name(text: str) -> str:
    """Give one spelling to names that look the same, however their accents are encoded."""
    return unicodedata.normalize("NFC", text.translate(_LOOKALIKES)).strip()


def plain(text: str) -> str:
    """Put an expression or a property on one line, with its signs in ASCII."""
    if not text.isascii():
        text = plain_name(text).translate(_SIGNS)
        text = _RAISED.sub(lambda raised: f"^({raised[0].translate(_LOWERED)})", text)
    return " ".join(text.split())


def is_noise(word: str) -> bool:
    return _NOISE.fullmatch(word) is not None


def is_differential(word: str) -> bool:
    return word == "dt" or is_noise(word)


def check_name(word: str) -> None:
    """Refuse a name that a variable or a parameter cannot have."""
    if word in RESERVED or is_noise(word):
        raise ModelError(
            f"the name {quote(word)} is reserved, as are {', '.join(RESERVED)}, dW, dW1 and "
            "dW_name. Choose another."
        )
    if not _NAME.fullmatch(word) or _RAISED.search(word):
        raise ModelError(
            f"{quote(word)} cannot be a name. Start with a letter, and use only letters, digits "
            "and underscores."
        )
