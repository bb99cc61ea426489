"""The loops over a block's shots that are written in C, and how they are built and called."""
