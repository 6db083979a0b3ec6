"""Lists as they are typed in a shell."""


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
