"""Hsu and Kuan, and Dominguez and Lobato: nonlinear conditional moment restrictions."""
