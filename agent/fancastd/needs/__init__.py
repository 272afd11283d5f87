"""Finds what keeps a valid configuration from working.

`fancastd check` and the running agent both take their warnings from here, so they cannot disagree.
`of_file` reads the file alone. `of_router` compares it with this router's interfaces and addresses.
"""
