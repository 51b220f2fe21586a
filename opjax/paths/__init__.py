"""Laws of path functionals of a Markov chain, without simulation."""
