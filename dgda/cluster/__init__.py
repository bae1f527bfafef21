"""Batch jobs for Slurm."""
