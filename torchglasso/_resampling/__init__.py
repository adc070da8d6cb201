"""What ``select`` and ``inference`` share: resamples of a table, solved along a grid."""
