"""A limit on every size and queue. docs/faults.md states them for users."""

MAX_DIMENSION = 2**25
MAX_PEERS = 1024
MAX_PEER_ID = 2**31 - 1

# Of formulas and expressions. A product of 12 factors has 4,095 terms.
MAX_TEXT_CHARS = 10_000
MAX_DEPTH = 50
MAX_TERMS = 1000
MAX_EFFECTS = 8  # random ones: their terms, and the columns of one group
MAX_RANDOM_COLUMNS = 16  # of all effects: a cluster costs their cube
MAX_BUILT_COLUMNS = 10_000
MAX_EXPRESSIONS = 200  # in `where`, and in `derive`
MAX_ALL_CHARS = 100_000

# Of standing sites. Each may set lower ones. A plan travels as one frame.
MAX_STANDING_PEERS = 128
MAX_PLAN = 1000
MAX_PLAN_BYTES = 1_000_000
MAX_ANSWER_BYTES = 2**27

# Small enough that a slow link shows signs of life while a large message crosses it.
CHUNK_BYTES = 16 * 1024
MAX_FRAME_BYTES = 2**20
# The largest message is the greeting's: a replica and three statistics for each column.
MAX_MESSAGE_BYTES = 32 * MAX_DIMENSION + 2**26
WINDOW_CHUNKS = 128
# Every exchange waits for all peers, so an honest one is never more than three messages ahead.
MAX_MESSAGES_AHEAD = 16
MAX_REASON_CHARS = 2000
MAX_STRANGERS = 20
MAX_DOUBT_CHARS = 200
MAX_REPORTED_SILENT = 32
