"""The words that every layer speaks: problems, blocks, starts, certificates and results."""
