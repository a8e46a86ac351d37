def identify() -> None:
    raise NotImplementedError
