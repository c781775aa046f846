"""A step whose work is shared among ranks."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

from torch import Tensor

from cans_client._jobs import Deadline
from cans_client.torch import _ranks
from cans_client.torch._optimizers.directions import Direction, Orthogonalize
from cans_client.torch._ranks.checksum import checksum
from cans_client.torch._tasks import has_values

_SAMPLED_VALUES = 16


class Journey(_ranks.Exchange):
    """Some directions' way to their owners and back."""

    def __init__(self, directions: Sequence[Direction]) -> None:
        super().__init__([d.stack for d in directions], [d.batch.route for d in directions])
        self._directions, self.arrived = directions, dict[int, Direction]()

    def whole(self, owned: dict[int, Tensor]) -> list[Direction]:
        """Return the directions that this rank owns, given their whole stacks."""
        for i in owned.keys() - self.arrived.keys():
            self.arrived[i] = dataclasses.replace(self._directions[i], stack=owned[i])
        return [self.arrived[i] for i in owned]


class Sharing(contextlib.ExitStack):
    """While it is entered, a failure on any rank is raised on all.

    The ranks meet twice: before anything moves between them, and at the end. One that fails before
    the first meeting goes there at once.
    """

    def __init__(self, ranks: _ranks.Ranks, deadline: Deadline, inner: Orthogonalize) -> None:
        """`inner` is what an owner does with its whole stacks."""
        super().__init__()
        self._ranks, self._inner = ranks, inner
        self.claims = self.enter_context(ranks.together(deadline))
        self.under_way: Journey | None = None  # Of directions that were sent ahead.
        self.have_met = False

    def claim(self, directions: Sequence[Direction]) -> None:
        """The ranks that share the directions must have them in common."""
        copies = []
        for each in directions:
            batch, weight = each.batch, each.batch.weights[0]
            if batch.team:
                normuon = batch.group.get("normuon_beta")  # It takes a collective of its own.
                facts = batch.places, weight.shape, weight.dtype, batch.layout, normuon
                self.claims.append((batch.team, facts))
                if not batch.distributed and has_values(each.stack):
                    copies.append(each)
        if copies:  # Nothing promises that plain tensors are copies, so their values are compared.
            self.claims.append((copies[0].batch.team, checksum(_compared(copies))))

    def __call__(self, directions: Sequence[Direction]) -> None:
        """An `Orthogonalize`, by the directions' owners."""
        if self.under_way is None:
            self.claim(directions)
        (journey := self.under_way or Journey(directions)).reserve()
        self.close()
        self.enter_context(self._ranks.together())
        self.have_met = True
        journey.run(lambda owned: self._inner(journey.whole(owned)))


def _compared(copies: list[Direction]) -> Iterator[Tensor]:
    """Yield all of the gradients, and a sample of the stacks, which shows a different state.

    Not all of those, since machines that differ may round a few entries differently.
    """
    for each in copies:
        yield each.stack.view(-1)[:: each.stack.numel() // _SAMPLED_VALUES + 1]
        if each.gradients:
            yield from (part.read(each.gradients) for part in each.batch.summed)
