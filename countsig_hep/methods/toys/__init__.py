"""Toys: one importance-sampled, preselected sample behind every tail probability."""

from countsig_hep.methods.toys._largest import LargestExcessToys, largest_r_tail
from countsig_hep.methods.toys._method import Toys
from countsig_hep.methods.toys._settings import ToySettings, toy_settings

__all__ = ["LargestExcessToys", "ToySettings", "Toys", "largest_r_tail", "toy_settings"]
