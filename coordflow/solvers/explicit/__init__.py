"""The engine of explicit Runge-Kutta and multistep schemes, with its box and its steering."""
