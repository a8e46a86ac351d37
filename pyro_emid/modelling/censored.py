class Censored:
    pass
