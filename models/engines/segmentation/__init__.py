"""Sums, maxima and draws over all segmentations, for any family of segments.

A segmentation is a mask over the observed points, true at the last point of each segment.
"""
