"""A seeded property test: an origin with random habits and changing files meets random clients.

plan draws the habits and the edge's settings, files the content, server plays the origin, visitors
the clients, judge holds the invariants, and trial runs one seed. docs/testing.md has the commands.
"""
