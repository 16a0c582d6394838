"""Margins: how near each path came to having each comparison come out the other way.

An indicator saturates. While the steps keep every path on the wrong side of a threshold, fine and
coarse paths agree, and the corrections are 0. Their margins still differ, and show the drift.
"""
