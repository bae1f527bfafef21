"""Finding the plan and its bound, across MPI ranks."""
