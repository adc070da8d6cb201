"""The Python side of the C++ operators, and their build."""
