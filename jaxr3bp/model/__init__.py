"""The RTBP, its libration points and named systems."""
