"""OASIS on a router: a peer of the prefix tree. docs/oasis.md describes it."""
