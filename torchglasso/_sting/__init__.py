"""Sting: Fujiwara, Marumo, Blondel, Takeuchi, Kim, Iwata and Ueda (2017), Algorithm 1."""
