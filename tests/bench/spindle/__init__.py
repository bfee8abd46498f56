"""The parts of bench_spindle.py: a traced device, its cost as a hard disk, and what uses it."""
