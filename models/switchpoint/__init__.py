"""The Poisson switchpoint of Murahara and Moriwaki."""
