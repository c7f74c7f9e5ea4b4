"""drift-es: a learned value of the batteries and queues, for the solver of `lyapunov`."""
