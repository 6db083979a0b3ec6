"""Reading a flag's value from the word that was typed, without YAML's guesses at its type.

Each function raises ValueError for a word that it cannot read.
"""

from cirlight.common import lists


def name(word: str) -> str:
    """The name of a file or a column. YAML would read no as false, 007 as 7 and #1 as nothing."""
    return word


def names(word: str) -> list[str]:
    """One such name, or a list of them in brackets."""
    return lists.names(word)


def numbers(word: str) -> list[float]:
    """One number or a list of them, as a list."""
    return [float(item) for item in names(word)]


def number_or_list(word: str) -> float | list[float]:
    """For a flag where 0.1 and [0.1] mean different things."""
    return numbers(word) if word.startswith("[") else float(word)


def switch(word: str) -> bool:
    if word not in ("true", "false"):
        raise ValueError(word)
    return word == "true"


def side(word: str) -> str:
    if word not in ("upper", "lower"):
        raise ValueError(word)
    return word
