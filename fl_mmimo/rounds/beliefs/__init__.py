"""Each client's work and bytes, as far as the server knows them.

What the user declared comes first, then what the client measured or reported, then a guess. An
argument `least` asks for the smallest figure that is plausible, in place of the likeliest.
"""

from fl_mmimo.rounds.beliefs.work import Beliefs

__all__ = ["Beliefs"]
