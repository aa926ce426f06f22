"""From readings to a state: biases that remove offset, and a Kalman filter."""
