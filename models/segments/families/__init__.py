"""What a segment can be. The recursions and samplers know only `SegmentFamily`."""
