"""Ground truth: trajectories by diffrax, noise laws and built-in systems."""

from jaxident.integrate.ground_truth import Trajectory, simulate
from jaxident.simulation.noise import Noise
from jaxident.simulation.systems import System

__all__ = ["Noise", "System", "Trajectory", "simulate"]
