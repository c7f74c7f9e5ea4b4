"""What the network's two forms share: torch trains it, and a kernel plays it.

A saved agent's weights depend on every number here.
"""

PASSES = 8
FEATURES = 10
WIDTH = 16
STATUS = 6
STATUS_WIDTH = 32

FIRST_FIELD = 0.1
"""Elements start on alternate sides at phase 0, which is a random surface to the users."""

SHARPNESS = 4.0
"""Between passes modes are soft, so that an element near a tie counts for both sides."""

TYPICAL_LOG_SIZE = -2.5
"""log(|h̄|² / reach) under a fair surface."""

TYPICAL_LOG_LEVEL = 6.0
LOG_PER_ENTRY = 4.605170185988092  # An SNR entry grows by 1 for each 20 dB.

SUPPLY_FEATURES = 6
"""With batteries or queues, a second head adds to each user's power entry. It sees that user's
features, their means over all users, and the status."""
