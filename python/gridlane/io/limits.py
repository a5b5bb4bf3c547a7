"""What a file may ask of a reader. Each is far above what the largest standard case needs."""

FILE_BYTES = 2**30
"""Also of the unpacked contents of a .mat or .xlsx file."""

NESTING = 40
"""Brackets, blocks and struct fields inside each other."""

MATRIX_ELEMENTS = 20_000_000
"""Of one matrix that a .m file computes, and of one worksheet."""

TABLE_CELLS = 200_000_000
"""Of one CSV file, counting short rows as full ones."""

COMPUTED_ELEMENTS = 100_000_000
"""Of all that a .m file computes."""

LOOP_STEPS = 1_000_000
"""Operations inside the loops of a .m file."""
