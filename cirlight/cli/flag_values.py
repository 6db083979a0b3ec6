"""Reading a flag's value from the word that was typed, without YAML's guesses at its type.

Each function raises ValueError for a word that it cannot read.
"""


def name(word: str) -> str:
    """The name of a file or a column. YAML would read no as false, 007 as 7 and #1 as nothing."""
    return word


def names(word: str) -> list[str]:
    """One name, or a list of them in brackets.

    >>> names("id"), names("[007, no, 'a,b']")
    (['id'], ['007', 'no', 'a,b'])
    """
    if not (word.startswith("[") and word.endswith("]")):
        return [word]
    import yaml  # here, so that --help does not wait for it

    try:
        items = yaml.load(word, yaml.BaseLoader)  # this loader leaves every item as text
    except yaml.YAMLError:
        items = None
    if isinstance(items, list) and all(isinstance(item, str) for item in items):
        return items
    return [item.strip() for item in word[1:-1].split(",")]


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
