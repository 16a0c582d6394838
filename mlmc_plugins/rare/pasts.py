"""A clone of a path with delays takes its past along, at the end of its row on the stack."""

from collections.abc import Iterator, Sequence

from hybrid_models.expressions.expr import ONE, ZERO, Expr, select
from mlmc_plugins.compiler.program import Program, Table
from mlmc_plugins.compiler.ring_buffers import RingBuffer, room_of
from mlmc_plugins.rare import stack
from mlmc_plugins.rare.members import Members


class Pasts:
    """It gives each member a ring of its own in every queue, and copies those."""

    def __init__(self, program: Program, queues: Sequence[RingBuffer], members: Members) -> None:
        self._program, self._queues, self._members = program, queues, members
        self._values_in_a_row = sum(queue.width for queue in queues)
        for queue in queues:
            queue.rings, queue.ring = len(members.all), members.current

    def width(self, room: int, is_paired: bool) -> int:
        """Return the number of values that they add to a clone."""
        return room * self._values_in_a_row * (len(self._members.all) if is_paired else 1)

    def width_in_this_run(self) -> Expr:
        """Return the same, as the program finds it."""
        if not self._queues:
            return ZERO
        members = select(self._members.are_paired(), len(self._members.all), 1)
        return room_of(self._program) * self._values_in_a_row * members

    def store(self, place: Expr) -> None:
        for table, in_table, on_stack in self._each_value(place):
            stack.store(self._program, on_stack, [self._program.read(table, in_table)])

    def load(self, place: Expr) -> None:
        """The clone's variables must have been loaded, as they say which rows it has."""
        for table, in_table, on_stack in self._each_value(place):
            self._program.write(table, in_table, stack.read(self._program, on_stack))

    def _each_value(self, place: Expr) -> Iterator[tuple[Table, Expr, Expr]]:
        program, members = self._program, self._members
        for ring in range(len(members.all) if self._queues else 0):
            size = room_of(program)
            with program.when(members.are_paired() if ring else ONE):
                for queue in self._queues:
                    first, length = (members.of_each(x)[ring] for x in (queue.first, queue.length))
                    for in_table, in_queue in queue.each_value(ring, first, length):
                        yield queue.table, in_table, place + in_queue
                    place += size * queue.width
