"""The index of each unknown and each constraint in the program of TDMA and NOMA.

`solvers/tdma_noma/_gradient.py` states the same constraints in the same order.
"""

from ..runtime._compile import kernel


class Layout:
    """The unknowns begin with r_k = g_kᴴ X g_k, and the rows with each user's energy."""

    # In y:
    total_power: int  # tr X
    slot: int
    spent: int  # each user's joules for sending; only under a peak power
    rate: int  # R, the last
    # The rows:
    slot_row: int  # no slot is negative
    time_row: int  # the block's length
    power_row: int
    peak_row: int  # spent ≤ peak · slot; only under a peak power
    spent_row: int  # spent ≥ 0; likewise
    capacity_row: int  # R is within each capacity of the rate region


@kernel
def set_layout(at: Layout, users: int, slots: int, has_peak: bool) -> None:
    """Compute the layout for so many users and slots."""
    spenders = users if has_peak else 0
    at.total_power, at.slot = users, users + 1
    at.spent = at.slot + slots
    at.rate = at.spent + spenders
    at.slot_row, at.time_row = users, users + slots
    at.power_row = at.time_row + 1
    at.peak_row = at.power_row + 1
    at.spent_row = at.peak_row + spenders
    at.capacity_row = at.spent_row + spenders
