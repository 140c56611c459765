"""The graph of a map: its operations, derivatives and rewriting."""
