"""How much finer than the quickest model of the means a job takes it."""

from typing import NamedTuple


class Fidelity(NamedTuple):
    """Each of the two approximations has its own remedy. With enough of both, the model is exact."""

    #: The ring transforms go twice as far for each of these, and leave that much less to the bumps.
    doublings: int = 0
    #: Each ring of large pixels has this many more latitudes than its last multipole asks for.
    nodes: int = 0


QUICKEST = Fidelity()
