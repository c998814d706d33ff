"""The exponential trend of Watanabe, Takayasu and Takayasu."""
