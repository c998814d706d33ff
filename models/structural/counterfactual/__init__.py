"""What a series would have done, given its past and some controls, in closed form so that placebos are cheap."""
